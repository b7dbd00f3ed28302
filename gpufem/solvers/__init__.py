"""Solving: linear, nonlinear and transient problems, eigenproblems, adjoints and adaptivity."""

from gpufem.solvers.adaptivity import estimate_error, mark
from gpufem.solvers.adjoint import ReducedFunctional
from gpufem.solvers.algebra import block_operator, diagonal_operator, inverse
from gpufem.solvers.eigen import eigenpairs
from gpufem.solvers.evolution import Dt
from gpufem.solvers.projection import error_norm, norm, project
from gpufem.solvers.solve import Solver, solve
from gpufem.solvers.stepper import TimeStepper

__all__ = [
    "Dt",
    "ReducedFunctional",
    "Solver",
    "TimeStepper",
    "block_operator",
    "diagonal_operator",
    "eigenpairs",
    "error_norm",
    "estimate_error",
    "inverse",
    "mark",
    "norm",
    "project",
    "solve",
]
