"""Files."""

from gpufem.io.read import read_mesh
from gpufem.io.write import write

__all__ = ["read_mesh", "write"]
