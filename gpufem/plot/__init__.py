"""Pictures of meshes, regions and fields, through Matplotlib."""

from gpufem.plot.figure import plot

__all__ = ["plot"]
