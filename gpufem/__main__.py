import sys

from gpufem.cli import main

sys.exit(main())
