"""Files. Readers give `Contents`, which `tidy` makes a mesh's arrays; writers take a `Grid`."""

from gpufem.io.read import read_fields, read_mesh
from gpufem.io.write import TimeSeries, write

__all__ = ["TimeSeries", "read_fields", "read_mesh", "write"]
