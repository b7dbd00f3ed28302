"""Solve A x = b with one method: run it on the residual, and judge it by the true residual."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpufem.device import Array
from gpufem.errors import Error
from gpufem.linalg import recurrences
from gpufem.linalg.gmres import FlexibleGmres, Gmres
from gpufem.linalg.krylov import DIVERGED, RESTART, BiCgStab, ConjugateGradients, History, Method
from gpufem.linalg.library import SOLVERS, LibraryMethod
from gpufem.linalg.null_space import NullSpace, Projected
from gpufem.linalg.operator import Operator
from gpufem.linalg.preconditioners import Preconditioner
from gpufem.parallel import Sums
from gpufem.progress import progress

METHODS: dict[str, type[Method]] = {
    "cg": ConjugateGradients,
    "cr": recurrences.ConjugateResidual,
    "minres": recurrences.Minres,
    "bicgstab": BiCgStab,
    "cgs": recurrences.Cgs,
    "gmres": Gmres,
    "fgmres": FlexibleGmres,
    "cgnr": recurrences.Cgnr,
    "cgne": recurrences.Cgne,
    "richardson": recurrences.Richardson,
    "direct": recurrences.Richardson,
}
# By bytes in a number: the default rtol, and the most that rounding may then excuse.
DEFAULT_RTOL = {8: (1e-10, 1e-4), 4: (1e-5, 1e-2)}
_PATIENCE = 3  # restarts without progress


@dataclass(frozen=True)
class Controls:
    """None leaves the choice to gpufem."""

    engine: str | None = None
    rtol: float | None = None
    atol: float | None = None
    max_iterations: int | None = None
    restart: int | None = None
    monitor: Callable[[int, float], None] | None = None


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
    condition: float | None = None  # of the preconditioned operator, as native CG saw it
    imbalance: float = 0.0  # the norm of what a null space took from the right-hand side
    tree: str = field(default="", repr=False)

    @property
    def succeeded(self) -> bool:
        return self.reason in ("converged", "rounding limit")

    def __str__(self) -> str:
        return (
            f"{self.solver} ({self.engine}) with preconditioner {self.preconditioner} on "
            f"{self.storage}: {self.reason} after {self.iterations} iterations, residual "
            f"{self.residuals[0]:.3g} -> {self.residuals[-1]:.3g}"
        )


def engine_for(A: Operator, solver: str, engine: str | None) -> str:
    """The one that was asked for, if it can serve, or else the default."""
    # The library's dot products are local and inexact.
    need = "on several ranks" if A.rows.comm.size > 1 else "in reproducible mode"
    native_only = A.rows.comm.size > 1 or A.device.reproducible
    if engine == "cupyx" and native_only:
        raise Error(f"The engine 'cupyx' does not work {need}. Use engine='native'.")
    if solver == "direct":
        return "cupyx" if engine == "cupyx" else "SuperLU"
    if engine == "cupyx" and solver not in SOLVERS:
        raise Error(f"The engine 'cupyx' has no {solver}. Use engine='native'.")
    return engine or ("native" if native_only or solver not in SOLVERS else A.device.default_engine)


class LinearSolver(Preconditioner):
    """Collective. As a preconditioner itself, it starts from zero and gives whatever it reaches."""

    def __init__(
        self,
        A: Operator,
        solver: str,
        preconditioner: tuple[str, Preconditioner],
        controls: Controls,
        null_space: NullSpace | None = None,
    ) -> None:
        (self._name, M), engine = preconditioner, engine_for(A, solver, controls.engine)
        self._A, self._controls, self._null_space = A, controls, null_space
        self._M = M if null_space is None else Projected(A, M, null_space)
        self._solver, self._engine, self._n = solver, engine, A.rows.size
        self._sums, self._kernels = Sums(A.rows.comm, A.device), A.device.kernels("vectors.cu")
        self.x, self._r, self._step = (A.rows.vector() for _ in range(3))
        restart = controls.restart or RESTART
        library = engine == "cupyx" and solver != "direct"
        self._method = LibraryMethod(A, restart, solver) if library else METHODS[solver](A, restart)
        rtol = DEFAULT_RTOL[A.dtype.itemsize][0] if controls.rtol is None else controls.rtol
        self._rtol, self.parts = rtol, [("preconditioner", M)]
        self.label = f"{solver} ({engine}) to rtol {rtol:g} on {A!r}"
        if null_space is not None:
            self.label += f", with a null space of {len(null_space.vectors)}"

    linear: Any = property(lambda self: self._solver == "direct")

    def apply(self, r: Array, z: Array) -> None:
        self.solve(None, r)
        z[: self._n] = self.x[: self._n]

    def solve(self, guess: Array | None, b: Array) -> Report:
        """The result is in `x`."""
        A, controls, null_space = self._A, self._controls, self._null_space
        report = Report(self._solver, self._name, self._engine, A.storage)
        if not math.isfinite(self._sums.norm(self._n, b)):
            raise Error("The right-hand side holds NaN or infinite values.")
        if null_space is not None:
            given, b = b[: self._n], b[: self._n].copy()
            null_space.balance(b)
            report.imbalance = self._sums.norm(self._n, given - b)
        norm, scale = self._start(guess, b)
        scale = math.hypot(scale, report.imbalance)  # nothing but rounding may be left of b
        target = max(self._rtol * scale, controls.atol or 0)
        with progress(f"Solving by {self._solver}") as self._task:
            self._note(report, 0, norm)
            report.reason = self._iterate(report, b, scale, target)
        if null_space is not None:
            null_space.fix(self.x)
        report.tree = "\n".join(self.tree())
        return report

    def _note(self, report: Report, iteration: int, norm: float) -> None:
        report.residuals.append(norm)
        self._task.detail = f"iteration {iteration}, residual {norm:.1e}"
        if self._controls.monitor is not None:
            with self._A.rows.comm.together():
                self._controls.monitor(iteration, norm)

    def _iterate(self, report: Report, b: Array, scale: float, target: float) -> str:
        controls, limit = self._controls, self._controls.max_iterations
        if limit is None:
            limit = min(max(1000, 10 * self._A.shape[0]), 50_000)
        excusable = DEFAULT_RTOL[self._A.dtype.itemsize][1] * scale if controls.rtol is None else 0
        norm = best = report.residuals[0]
        stalls, lowest, highest = 0, math.inf, 0.0
        while norm > target:
            if stalls == _PATIENCE or report.iterations >= limit:
                return "stagnated" if stalls == _PATIENCE else "iteration limit"
            norm = self._run(report, b, norm, target, limit)
            if len(ends := self._method.ritz_values()):
                lowest, highest = min(lowest, ends[0]), max(highest, ends[-1])
                report.condition = float(highest / lowest) if lowest > 0 else math.inf
            if not norm < DIVERGED * scale:
                return "diverged"
            if max(target, best / 2) < norm < excusable and norm < self._rounding_level():
                return "rounding limit"
            best, stalls = (norm, 0) if norm < 0.999 * best else (best, stalls + 1)
        return "converged"

    def _run(self, report: Report, b: Array, norm: float, target: float, limit: int) -> float:
        """Improve x by one run of the method, and give the true residual's norm."""
        n = self._n
        held: list[tuple[int, float]] = []

        def watch(done: int, relative: float) -> None:
            # One behind, since the true residual replaces the last.
            for entry in held:
                self._note(report, *entry)
            held[:] = [(report.iterations + done, norm * relative)]

        history = History(limit - report.iterations, watch)
        self._kernels["combine"](n, n, 1 / norm, self._r, 0, self._r)
        self._step.fill(0)
        self._method.run(self._M, self._r, self._step, target / norm, history)
        self._kernels["combine"](n, n, norm, self._step, 1, self.x)
        report.iterations += history.done
        if held and held[0][0] < report.iterations:
            self._note(report, *held[0])
        self._note(report, report.iterations, true := self._residual(b))
        return true

    def _start(self, guess: Array | None, b: Array) -> tuple[float, float]:
        """Set x and r. Gives the norms of r, and of b's free rows: the identity's rows have no
        units, and would swamp the others on a mesh in nanometres."""
        n, x, r, fixed, choose = self._n, self.x, self._r, self._A.fixed, self._kernels["choose"]

        def start_from(values: Array | None) -> None:
            if fixed is not None:
                choose(n, n, fixed, b, values, x)
            else:
                x[:n] = 0 if values is None else values

        def start_from_zero() -> float:
            start_from(None)
            if fixed is not None:
                choose(n, n, fixed, None, b, r)
            else:
                r[:n] = b[:n]
            return self._sums.norm(n, r)

        scale = start_from_zero()
        if guess is None:
            return scale, scale
        start_from(self._A.device.asarray(guess))
        norm = self._residual(b)
        return norm if norm <= scale else start_from_zero(), scale

    def _residual(self, b: Array) -> float:
        self._A.apply(self.x, self._r)
        self._kernels["combine"](self._n, self._n, 1, b, -1, self._r)
        return self._sums.norm(self._n, self._r)

    def at_rounding(self, report: Report) -> bool:
        """Whether no method could have left a much smaller residual."""
        first, last = report.residuals[0], report.residuals[-1]
        return (
            last < DEFAULT_RTOL[self._A.dtype.itemsize][1] * first and last < self._rounding_level()
        )

    def _rounding_level(self) -> float:
        """The residual that rounding x and A x alone may leave."""
        A, n = self._A, self._n
        rough = A @ A.trial.noise(times=self.x)[:n]
        if A.fixed is not None:
            self._kernels["choose"](n, n, A.fixed, None, rough, rough)
        return 80 * float(np.finfo(A.dtype).eps) * self._sums.norm(n, rough)
