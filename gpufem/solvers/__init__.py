"""Solve problems that are stated as forms or as operators."""

from gpufem.solvers.projection import error_norm, norm, project
from gpufem.solvers.solve import Solver, solve

__all__ = ["Solver", "error_norm", "norm", "project", "solve"]
