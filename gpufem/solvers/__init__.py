"""Solve problems that are stated as forms or as operators."""

from gpufem.solvers.solve import Solver, solve

__all__ = ["Solver", "solve"]
