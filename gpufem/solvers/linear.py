"""Solve A x = b as the options say, or by the first of some fitting methods that succeeds."""

import logging
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl

from gpufem.device import Array
from gpufem.errors import ConvergenceError, Error
from gpufem.fem import Function, assemble
from gpufem.linalg import Operator
from gpufem.linalg.linear_solver import DEFAULT_RTOL, LinearSolver, Report, engine_for
from gpufem.linalg.null_space import NullSpace, shrinkage
from gpufem.linalg.preconditioners import Preconditioner
from gpufem.parallel import Sums
from gpufem.solvers import defaults
from gpufem.solvers.context import Context, vector_of
from gpufem.solvers.lagging import Lagging
from gpufem.solvers.options import Options, Recipe
from gpufem.solvers.preconditioning import build, controls
from gpufem.solvers.schur import constraint_fields

_log = logging.getLogger("gpufem")
_SCALABLE_LIMIT = 500  # iterations; a multigrid or split that needs more does not fit
_MOST_IMBALANCE = 0.01  # of the flow through the boundary, that interpolation may explain


class Attempt(NamedTuple):
    solver: str | None  # None: whichever fits the preconditioner
    recipe: Recipe
    limit: int | None = None


class Linear:
    """It keeps all that it has built while the operators stay as they are. Collective."""

    def __init__(self, A: Operator, options: Options) -> None:
        if not A.square:
            raise Error(
                f"Cannot solve with a {A.shape[0]} x {A.shape[1]} operator between two spaces: "
                "test and trial functions must come from the same one."
            )
        self._A, self._options = A, options
        engine_for(A, options.solver or "cg", options.engine)
        self._source: Any = None
        self._versions: Any = None
        self.solver: LinearSolver | None = None
        self.setups = 0  # of preconditioners
        self._forcing: float | None = None
        self._built: tuple[Recipe, Preconditioner] | None = None
        self._lagging: Lagging | None = None

    def follow(self, P: Operator | None) -> None:
        """Forget what the operators' refills have outdated."""
        A, P = self._A, P or self._A
        if (P.test, P.trial) != (A.test, A.trial):
            raise Error("The preconditioner_form must be on the same space as the problem.")
        source = P, [own.origin and (own.origin.form, own.origin.bcs) for own in (A, P)]
        if source != self._source:
            self._attempts, self._first = list(self._fitting(P)), 0
            self._source, self._versions, self._context = source, (None, None), Context(build)
            self._lagging = None
        if self._versions != (A.version, P.version):
            if self._versions[1] != P.version:
                self._built = None
            self.solver, self.null_space = None, self._find_null_space()
            self._versions = A.version, P.version

    def _fitting(self, P: Operator) -> Iterator[Attempt]:
        A, options, size = self._A, self._options, self._A.shape[0]
        solver, direct = options.solver, Attempt("direct", Recipe("direct"))
        if solver == "direct":
            yield direct
            return
        recipe = defaults.for_method(
            options.preconditioner or defaults.recipe_for(P, solver), solver
        )
        if solver or options.preconditioner or P is not A:
            yield Attempt(solver, recipe)
            if solver is None:
                yield Attempt("fgmres" if options.engine != "cupyx" else "gmres", recipe)
            return
        jacobi, may_factorise = defaults.jacobi_for(A, None), not options.engine and A.has_entries
        saddle = defaults.is_saddle_point(A)
        if recipe != jacobi and not (saddle and size < defaults.SMALL and may_factorise):
            yield Attempt(None, recipe, _SCALABLE_LIMIT)
        if not saddle:
            yield Attempt(None, jacobi)
            yield Attempt("gmres", jacobi)
        if may_factorise and (saddle or size <= defaults.MOST_DIRECT):
            yield direct

    def _find_null_space(self) -> NullSpace | None:
        """The user's; or else a saddle point's constant pressure, if nothing fixes it."""
        A, given, eps = self._A, self._options.nullspace, float(np.finfo(self._A.dtype).eps)
        vectors = [vector_of(A, value, "A null vector") for value in given or ()]
        for k, vector in enumerate(vectors):
            if not shrinkage(A, vector) < 10 * eps**0.5:
                raise Error(
                    f"Vector {k} of the nullspace is not sent to zero by the operator. It must "
                    "meet the conditions, and be zero where unknowns are prescribed."
                )
        if given is None and A.origin is not None:
            constants = self._context.keep("constants", self._constants)
            vectors = [z for z in constants if shrinkage(A, z) < 1e3 * eps]
        if not vectors:
            return None
        return NullSpace(A, vectors, [self._weights(z) for z in vectors] if A.space else None)

    def _constants(self) -> list[Array]:
        A, found = self._A, []
        for i in constraint_fields(A, A.diagonal()) if defaults.has_fields(A) else ():
            if A.space.sub(i).value_shape == () and not A.space.sub(i).basis.numbers:
                found.append(Function(A.space))
                found[-1].sub(i).interpolate(1)
        return [function.array for function in found]

    def _weights(self, vector: Array) -> Array:
        """The integrals of a null vector against the basis functions."""
        A = self._A

        def load() -> tuple[Function, Any]:
            z = Function(A.space)
            return z, ufl.inner(z, ufl.TestFunction(A.space)) * A.space.mesh.dx()

        z, form = self._context.keep("load", load)
        z.array = vector
        weights = assemble(form)
        return (
            weights if A.fixed is None else A.device.xp.where(A.fixed[: len(weights)], 0, weights)
        )

    def prepare(self, P: Operator | None, number: int | None = None) -> LinearSolver:
        """The solver of an attempt; by default of the one that last succeeded."""
        self.follow(P := P or self._A)
        if number not in (None, self._first):
            self.solver, self._first = None, number or 0
        if self.solver is not None:
            return self.solver
        A, options, (solver, recipe, limit) = self._A, self._options, self._attempts[self._first]
        if solver == "direct":
            self._warn_of_size()
            recipe, P = Recipe("direct", {"engine": options.engine}), A
        if self._built is None or self._built[0] is not recipe:
            self._built = self._lagging = None  # frees its memory first
            null = self.null_space.vectors if self.null_space else ()
            self._built = recipe, self._context.inner(recipe.type, null).build(P, recipe)
            self.setups += 1
        self.solver = self._solver(solver, *self._built, limit)
        return self.solver

    def _solver(
        self, solver: str | None, recipe: Recipe, M: Preconditioner, limit: int | None
    ) -> LinearSolver:
        A, chosen = self._A, dict[str, Any](max_iterations=limit, atol=self._forcing)
        solver = solver or defaults.method_for(A, M)
        if solver in ("gmres", "fgmres") and (M.parts or recipe.type == "direct"):
            chosen |= {"engine": "native", "restart": 100}  # cupyx would finish each long cycle
        name = "none" if solver == "direct" else recipe.type
        limits = controls(A, self._options, **chosen)
        return LinearSolver(A, solver, (name, M), limits, self.null_space)

    def _warn_of_size(self) -> None:
        size = self._A.shape[0]
        if (
            self._options.solver is None
            and size > defaults.MOST_DIRECT
            and self._A.rows.comm.rank == 0
        ):
            warnings.warn(
                f"The Schur preconditioner does not fit this saddle point of {size:,} unknowns, so "
                "it is factorised on the host, which may take very long. solver='direct' says so "
                "quietly.",
                stacklevel=1,
            )

    def solve(self, x: Array, b: Array, P: Operator | None = None) -> Report:
        """Improve the guess in x. If that fails, x stays as it was."""
        self.follow(P)
        self.check_balance(b)
        return self._solve(x, b, P)

    def correction(
        self, b: Array, P: Operator | None, forcing: float | None = None, lag: int | None = None
    ) -> tuple[Array, Report]:
        """Solve for a residual, down to the share `forcing` of it. An outdated preconditioner
        serves while it keeps its pace, and for at most `lag` operators."""
        A = self._A
        self.follow(P)
        size = Sums(A.rows.comm, A.device).norm(len(b), b)
        if not math.isfinite(size):
            raise ConvergenceError("The residual overflows.")
        x, b = A.device.zeros(len(b)), b / (size or 1)
        if forcing != self._forcing:
            self.solver, self._forcing = None, forcing
        digits = -math.log10(max(forcing or self._options.rtol or 0, 1e-10))
        if lag is None and self._options.solver == "direct":
            lag = 1  # whoever names it expects no iteration
        old, setups = self._lagging, self.setups
        if self._built is None and old and (limit := old.allowance(A.version, digits, lag)):
            solver = self._solver(old.solver, *old.built, limit)
            if old.served(report := solver.solve(None, b), limit):
                return size * solver.x[: len(b)], report
            del solver
        del old
        report = self._solve(x, b, P)
        if self.setups != setups and self._built is not None:
            self._lagging = Lagging(self._built, A.version, report)
        return size * x, report

    def _solve(self, x: Array, b: Array, P: Operator | None) -> Report:
        failures: list[Any] = []
        count, first = len(self._attempts), self._first
        for number in range(first, first + count):
            try:
                solver = self.prepare(P, number % count)
            except ConvergenceError as error:
                failures.append(error)
                continue
            failures.append(report := solver.solve(x, b))
            if self._A.rows.comm.rank == 0:
                _log.log(logging.DEBUG if report.succeeded else logging.INFO, "%s", report)
            if report.succeeded:
                x[...] = solver.x[: len(x)]
                return report
            if report.iterations == self._options.max_iterations or solver.at_rounding(report):
                break
        self.solver, self._first = None, 0
        reports = [failure for failure in failures if isinstance(failure, Report)]
        if not reports:
            raise failures[-1]
        advice = failures[-1] if failures[-1] is not reports[-1] else self._advice(reports[-1])
        told = ". ".join(map(str, reports))
        raise ConvergenceError(f"The solve did not converge. {told}. {advice}", reports[-1])

    def check_balance(self, b: Array) -> None:
        """Only a null space that the user gave may take much from the right-hand side."""
        if self.null_space is None or self._options.nullspace is not None:
            return
        sums, n = Sums(self._A.rows.comm, self._A.device), len(b)
        for z in self.null_space.vectors:
            net, gross = abs(sums.dot(n, z, b)), sums.dot(n, abs(z), abs(b))
            rounding = 1e3 * float(np.finfo(b.dtype).eps) * sums.norm(n, b)
            if net > max(_MOST_IMBALANCE * gross, rounding):
                raise ConvergenceError(
                    "The system is singular, and has no solution: nothing fixes the pressure's "
                    f"level, and {net / gross:.0%} of what flows in or out has no way through. "
                    "Balance the conditions, or leave a part of the boundary open."
                )

    def _advice(self, last: Report) -> str:
        if last.solver in ("cg", "cr", "minres"):
            if not self._A.symmetric:
                return (
                    f"{last.solver} needs a symmetric form, and this is not: use gmres or bicgstab."
                )
            if last.solver != "minres" and defaults.is_saddle_point(self._A):
                return (
                    f"{last.solver} needs a definite form, not a saddle point: use minres or gmres."
                )
            if self._built is not None and not self._built[1].symmetric:
                return (
                    f"{last.solver} needs a symmetric preconditioner, and this is not: use gmres."
                )
        if last.iterations == self._options.max_iterations:
            return "Raise max_iterations, or loosen rtol."
        if last.residuals[-1] < DEFAULT_RTOL[self._A.dtype.itemsize][1] * last.residuals[0]:
            return f"Rounding in {self._A.dtype} may allow no smaller residual: loosen rtol."
        return (
            "The system may be singular: check that the Dirichlet conditions leave no constant or "
            "rigid motion free, or give a nullspace. If it is only ill-conditioned, raise "
            "max_iterations or try another solver."
        )
