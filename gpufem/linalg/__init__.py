"""Operators by storage, Krylov methods and preconditioners. Nothing here knows a form."""

from gpufem.linalg.connectivity import CellSet, Connectivity, Schedule, unscheduled
from gpufem.linalg.csr import CsrMatrix
from gpufem.linalg.ebe import EbeMatrix
from gpufem.linalg.operator import Operator, Unknowns, as_vector
from gpufem.linalg.segment import SegmentMatrix
from gpufem.linalg.sparse import SparseMatrix
from gpufem.linalg.sparse_algebra import plain_triplets, summed
from gpufem.linalg.stored import StoredMatrix

__all__ = [
    "CellSet",
    "Connectivity",
    "CsrMatrix",
    "EbeMatrix",
    "Operator",
    "Schedule",
    "SegmentMatrix",
    "SparseMatrix",
    "StoredMatrix",
    "Unknowns",
    "as_vector",
    "plain_triplets",
    "summed",
    "unscheduled",
]
