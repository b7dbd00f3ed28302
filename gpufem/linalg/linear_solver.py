"""Solve A x = b: pick a method, run it on the residual, and judge it by the true residual."""

import logging
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpufem.device import Array
from gpufem.errors import ConvergenceError, Error, check_choice
from gpufem.linalg.direct import Direct
from gpufem.linalg.krylov import DIVERGED, NATIVE, Method
from gpufem.linalg.library import SOLVERS, LibraryMethod
from gpufem.linalg.operator import Operator
from gpufem.linalg.preconditioners import PRECONDITIONERS, Preconditioner
from gpufem.parallel import Sums

_log = logging.getLogger("gpufem")
# By bytes in a number: the default rtol, and the most that rounding may then excuse.
_DEFAULT_RTOL = {8: (1e-10, 1e-6), 4: (1e-5, 1e-2)}
_MOST_DIRECT = 100_000  # unknowns, for a factorisation that no one asked for
_PATIENCE = 3  # restarts without progress


@dataclass(frozen=True)
class Options:
    """None leaves the choice to gpufem."""

    solver: str | None = None
    preconditioner: str | None = None
    storage: str | None = None
    engine: str | None = None
    rtol: float | None = None
    atol: float | None = None
    max_iterations: int | None = None

    @classmethod
    def parse(cls, given: dict[str, Any]) -> "Options":
        choices = {
            "solver": (*SOLVERS, "direct"),
            "preconditioner": PRECONDITIONERS,
            "engine": ("native", "cupyx"),
        }
        for name, value in given.items():
            check_choice("solver option", name, [option.name for option in fields(cls)])
            if value is None:
                continue
            if name in choices:
                check_choice(name, value, choices[name])
            elif name in ("rtol", "atol") and not (
                isinstance(value, Real) and 0 <= float(value) < math.inf
            ):
                raise Error(f"{name} must be a finite number, 0 or more, not {value!r}.")
            elif name == "max_iterations" and not (isinstance(value, Integral) and int(value) >= 0):
                raise Error(f"max_iterations must be a whole number, 0 or more, not {value!r}.")
        return cls(**given)


@dataclass
class Report:
    """What a solve did. It is the same on every rank.

    `residuals` are 2-norms: the first and the last are true ones. The native engine adds one for
    every iteration between; the library's solvers show theirs only now and then.
    """

    solver: str
    preconditioner: str
    engine: str
    storage: str
    iterations: int = 0
    residuals: list[float] = field(default_factory=list, repr=False)
    reason: str = ""

    def __str__(self) -> str:
        return (
            f"{self.solver} ({self.engine}) with preconditioner {self.preconditioner} on "
            f"{self.storage}: {self.reason} after {self.iterations} iterations, residual "
            f"{self.residuals[0]:.3g} -> {self.residuals[-1]:.3g}"
        )


class LinearSolver:
    """Keeps its preconditioner and vectors from one solve to the next. Collective."""

    def __init__(self, operator: Operator, options: Options) -> None:
        if not operator.square:
            raise Error(
                f"Cannot solve with a {operator.shape[0]} x {operator.shape[1]} operator between "
                "two spaces: test and trial functions must come from the same one."
            )
        self._A, self._options, self._device = operator, options, operator.device
        self._n, self._comm = operator.rows.size, operator.rows.comm
        self._sums = Sums(self._comm, self._device)
        self._kernels = self._device.kernels("vectors.cu")
        self._x, self._r, self._step = (operator.rows.vector() for _ in range(3))
        self._methods: dict[str, Method] = {}
        self._preconditioner: tuple[tuple[int, str], Preconditioner] | None = None
        self._saddle_point = -1, False
        if options.solver is not None:
            self._engine(options.solver)

    def solve(self, x: Array, b: Array) -> Report:
        """Improve the guess in x. If that fails, x stays as it was."""
        reports = []
        for solver in [self._options.solver] if self._options.solver else self._fitting():
            report = self._attempt(solver, x, b)
            reports.append(report)
            if self._comm.rank == 0:
                _log.debug("%s", report)
            if report.reason in ("converged", "rounding limit"):
                x[...] = self._x[: self._n]
                return report
            if report.iterations == self._options.max_iterations:
                break
        raise ConvergenceError(self._explain(reports), reports[-1])

    def _fitting(self) -> Iterator[str]:
        """The solvers to try, in order."""
        A, options = self._A, self._options
        may_factorise = options.preconditioner is None and options.engine is None
        # A saddle point has zeros on its diagonal, and needs more than Jacobi can offer.
        if not (may_factorise and self._is_saddle_point()):
            # BiCGStab is usually the faster on unsymmetric systems, and GMRES the safer.
            yield from ("cg" if A.symmetric else "bicgstab", "gmres")
            if not may_factorise or A.shape[0] > _MOST_DIRECT:
                return
        elif A.shape[0] > _MOST_DIRECT and self._comm.rank == 0:
            warnings.warn(
                f"This saddle point of {A.shape[0]:,} unknowns is solved by a factorisation on the "
                "host, which may take very long. solver='direct' says so quietly.",
                stacklevel=1,
            )
        yield "direct"

    def _is_saddle_point(self) -> bool:
        if self._saddle_point[0] != self._A.version:
            zeros = self._A.rows.block == 1 and self._comm.any((self._A.diagonal() == 0).any())
            self._saddle_point = self._A.version, zeros
        return self._saddle_point[1]

    def _engine(self, solver: str) -> str:
        engine = self._options.engine
        if solver == "direct":
            if engine is not None or self._options.preconditioner not in (None, "none"):
                raise Error("A direct solve takes neither an engine nor a preconditioner.")
            return "SuperLU"
        # The library's dot products are local and inexact.
        need = "on several ranks" if self._comm.size > 1 else "in reproducible mode"
        native_only = self._comm.size > 1 or self._device.reproducible
        if engine is None:
            engine = (
                "native"
                if native_only
                else self._device.default_engine
                if solver in NATIVE
                else "cupyx"
            )
        if engine == "cupyx" and native_only:
            raise Error(f"The engine 'cupyx' does not work {need}. Use engine='native'.")
        if engine == "native" and solver not in NATIVE:
            other = f"There is no other engine {need}." if native_only else "Or use engine='cupyx'."
            raise Error(
                f"The native engine has no {solver}. Choose from: {', '.join(NATIVE)}. {other}"
            )
        return engine

    def _attempt(self, solver: str, guess: Array, b: Array) -> Report:
        A, options, n, x, r = self._A, self._options, self._n, self._x, self._r
        blocked = A.rows.block > 1 and solver != "minres"
        preconditioner = options.preconditioner or ("block-jacobi" if blocked else "jacobi")
        if solver == "direct":
            preconditioner = "none"
        report = Report(solver, preconditioner, self._engine(solver), A.storage)
        norm, scale = self._start(guess, b)
        rtol, excusable = _DEFAULT_RTOL[A.dtype.itemsize]
        target = max((rtol if options.rtol is None else options.rtol) * scale, options.atol or 0)
        limit = options.max_iterations
        if limit is None:
            limit = min(max(1000, 10 * A.shape[0]), 50_000)
        report.residuals.append(norm)
        best, stalls = norm, 0
        while norm > target and report.iterations < limit and stalls < _PATIENCE:
            self._kernels["combine"](n, n, 1 / norm, r, 0, r)
            self._step.fill(0)
            method, M = self._method(report)
            history = method.run(M, r, self._step, target / norm, limit - report.iterations)
            self._kernels["combine"](n, n, norm, self._step, 1, x)
            report.iterations += history[-1][0]
            report.residuals += [norm * relative for _, relative in history[:-1]]
            norm = self._residual(b)
            report.residuals.append(norm)
            if not norm < DIVERGED * scale:
                report.reason = "diverged"
                return report
            near = options.rtol is None and max(target, best / 2) < norm < excusable * scale
            if near and norm < self._rounding_level():
                report.reason = "rounding limit"
                return report
            best, stalls = (norm, 0) if norm < 0.999 * best else (best, stalls + 1)
        failure = "stagnated" if stalls == _PATIENCE else "iteration limit"
        report.reason = "converged" if norm <= target else failure
        return report

    def _start(self, guess: Array, b: Array) -> tuple[float, float]:
        """Set x and r. Gives the norms of r, and of b's free rows: the identity's rows have no
        units, and would swamp the others on a mesh in nanometres."""
        n, x, fixed, choose = self._n, self._x, self._A.fixed, self._kernels["choose"]

        def start_from(values: Array | None) -> None:
            if fixed is not None:
                choose(n, n, fixed, b, values, x)
            else:
                x[:n] = 0 if values is None else values

        if not math.isfinite(scale := self._sums.norm(n, b)):
            raise Error("The right-hand side holds NaN or infinite values.")
        if fixed is not None:
            choose(n, n, fixed, None, b, self._r)
            scale = self._sums.norm(n, self._r)
        start_from(self._device.asarray(guess))
        if not (norm := self._residual(b)) <= scale:  # zero is the better guess
            start_from(None)
            norm = self._residual(b)
        return norm, scale

    def _residual(self, b: Array) -> float:
        self._A.apply(self._x, self._r)
        self._kernels["combine"](self._n, self._n, 1, b, -1, self._r)
        return self._sums.norm(self._n, self._r)

    def _rounding_level(self) -> float:
        """The residual that rounding x and A x alone may leave."""
        n, scaled = self._n, self._A.diagonal() * self._x[: self._n]
        if self._A.fixed is not None:
            self._kernels["choose"](n, n, self._A.fixed, None, scaled, scaled)
        return 50 * float(np.finfo(self._A.dtype).eps) * self._sums.norm(n, scaled)

    def _method(self, report: Report) -> tuple[Method, Preconditioner]:
        A, solver = self._A, report.solver
        key = A.version, report.preconditioner
        if self._preconditioner is None or self._preconditioner[0] != key:
            self._preconditioner = (
                key,
                PRECONDITIONERS[report.preconditioner](A, solver == "minres"),
            )
        if solver == "direct" and solver not in self._methods:
            self._methods[solver] = Direct(A)
        elif solver not in self._methods:
            native = report.engine == "native"
            self._methods[solver] = NATIVE[solver](A) if native else LibraryMethod(A, solver)
        return self._methods[solver], self._preconditioner[1]

    def _explain(self, reports: list[Report]) -> str:
        last = reports[-1]
        if last.solver in ("cg", "minres") and not self._A.symmetric:
            advice = (
                f"{last.solver} needs a symmetric form, and this one is not: use gmres or bicgstab."
            )
        elif last.iterations == self._options.max_iterations:
            advice = "Raise max_iterations, or loosen rtol."
        elif last.residuals[-1] < _DEFAULT_RTOL[self._A.dtype.itemsize][1] * last.residuals[0]:
            advice = f"Rounding in {self._A.dtype} may allow no smaller residual: loosen rtol."
        else:
            advice = (
                "The system may be singular: check that the Dirichlet conditions leave no constant "
                "or rigid motion free. If it is only ill-conditioned, raise max_iterations or try "
                "another solver."
            )
        return f"The solve did not converge. {'. '.join(map(str, reports))}. {advice}"
