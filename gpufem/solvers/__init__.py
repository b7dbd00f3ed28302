"""Solving: linear problems with their preconditioners, eigenproblems, projections and norms."""

from gpufem.solvers.algebra import block_operator, diagonal_operator, inverse
from gpufem.solvers.eigen import eigenpairs
from gpufem.solvers.projection import error_norm, norm, project
from gpufem.solvers.solve import Solver, solve

__all__ = [
    "Solver",
    "block_operator",
    "diagonal_operator",
    "eigenpairs",
    "error_norm",
    "inverse",
    "norm",
    "project",
    "solve",
]
