"""Operators by storage, Krylov methods and preconditioners. Nothing here knows a form."""

from gpufem.linalg.connectivity import CellSet, Connectivity, Schedule, unscheduled
from gpufem.linalg.csr import CsrMatrix
from gpufem.linalg.ebe import EbeMatrix
from gpufem.linalg.linear_solver import LinearSolver, Options, Report
from gpufem.linalg.operator import Operator, Triplets, Unknowns, as_vector
from gpufem.linalg.segment import SegmentMatrix
from gpufem.linalg.stored import StoredMatrix

__all__ = [
    "CellSet",
    "Connectivity",
    "CsrMatrix",
    "EbeMatrix",
    "LinearSolver",
    "Operator",
    "Options",
    "Report",
    "Schedule",
    "SegmentMatrix",
    "StoredMatrix",
    "Triplets",
    "Unknowns",
    "as_vector",
    "unscheduled",
]
