"""Nonlinear problems F(u) = 0, by corrections from Newton's Jacobian or from Picard's form."""

import math
from typing import Any, NoReturn

import numpy as np

from gpufem.device import Array
from gpufem.errors import ConvergenceError, FormError, NotFiniteError
from gpufem.fem import Function, assemble_load, compiled
from gpufem.fem.calculus import derivative
from gpufem.linalg.linear_solver import DEFAULT_RTOL
from gpufem.linalg.null_space import NullSpace
from gpufem.progress import progress
from gpufem.solvers.anderson import Anderson
from gpufem.solvers.assembled import Linearisation
from gpufem.solvers.constraints import Bounds, Prescribed, Vectors
from gpufem.solvers.options import Iteration, Options
from gpufem.solvers.report import NonlinearReport

_FIRST_FORCING, _MOST_FORCING = 1e-4, 1e-3
_DECREASE = 1e-4  # Armijo's share of the decrease that the linear model promises
_SHORTEST = 1e-10  # of a step
_ADVICE = "Start nearer to the solution, or approach it with Solver.continue_to."


class Newton:
    """It keeps its Jacobian and preconditioner from one solve to the next. Collective."""

    def __init__(self, F: Any, u: Function, bcs: Any, settings: Iteration, inner: Options) -> None:
        self.F, self.u, self.settings, self.inner = F, u, settings, inner
        J = derivative(F, u) if settings.jacobian is None else settings.jacobian
        if J is None:
            raise FormError("F does not depend on the unknown. Write it with the Function itself.")
        if [space.unknowns for space in compiled(J).spaces] != [u.space.unknowns] * 2:
            raise FormError("The jacobian must hold a test and a trial function of u's space.")
        self._affine = settings.jacobian is None and u not in J.coefficients()
        self._picard = settings.method == "picard"
        self.prescribed, self._vectors = Prescribed(u.space, bcs), Vectors(u.space)
        self._bounds = settings.bounds and Bounds(u.space, settings.bounds)
        self.jacobian = Linearisation(J, self.prescribed.bcs, inner)
        self._xp, real = u.space.mesh.device.xp, u.space.mesh.device.real
        self._eps = float(np.finfo(real).eps)
        self._rounding = 8 * self._eps  # of a residual's terms
        self._rtol = DEFAULT_RTOL[real.itemsize][0] if settings.rtol is None else settings.rtol
        self._held = self.prescribed.flags
        self._null_space: NullSpace | None = None

    def solve(self, values: Array | None = None, load: Array | None = None) -> NonlinearReport:
        """Optionally with other prescribed values, and a vector to add to F. If it fails, u stays
        as it was."""
        self._start, self._load = self.u.array.copy(), load
        self._report = report = NonlinearReport("", "", "", "", method=self.settings.method)
        try:
            with progress(f"Iterating by {report.method}") as self._task:
                report.reason = self._iterate(
                    self.prescribed.values() if values is None else values
                )
        except BaseException:
            self.u.array = self._start
            raise
        return report

    def _fail(self, reason: str, advice: str) -> NoReturn:
        self._report.reason = reason
        message = f"The nonlinear solve failed. {self._report}. {advice}"
        raise ConvergenceError(message, self._report) from None

    def _iterate(self, values: Array) -> str:
        settings, report, vectors, xp = self.settings, self._report, self._vectors, self._xp
        fixed, x = self.prescribed.flags, self._start
        if self._bounds:
            self._bounds.read(fixed, values)
            x = self._bounds.clip(x)
        # Otherwise the first step takes the prescribed values, and carries them into the domain.
        x = xp.where(fixed, values, x) if self._affine else x
        slow = self._picard or self._bounds
        limit = (
            settings.max_iterations
            if settings.max_iterations is not None
            else 50 + 200 * bool(slow)
        )
        anderson = Anderson(
            vectors, 5 * self._picard if settings.anderson is None else settings.anderson
        )
        try:
            r = self._residual(x)
        except FormError as error:
            self._fail("not finite", f"At the first guess: {error}")
        scale = before = 0.0
        while True:
            if self._bounds and self._hold(fixed | self._bounds.active(x, r)):
                anderson.clear()
            gap = xp.where(fixed, values - x, 0)
            norm, apart = vectors.norm(self._free(r)), vectors.norm(gap)
            self._note(math.hypot(norm, apart))
            if not math.isfinite(norm):
                self._fail("diverged", _ADVICE)
            if not apart and (reason := self._judge(x, norm, scale)):
                return reason
            if report.iterations == limit:
                self._fail("iteration limit", f"Raise max_iterations. {_ADVICE}")
            step, size = self._correction(x, r, gap if apart else None, scale, before)
            scale, before = scale or size, size
            if not apart:
                step = anderson.improved(x, step)
            found = self._search(x, r, step, norm, values if apart else None)
            if found is None:
                self.u.array = x
                tiny = vectors.largest(step) <= self._eps**0.5 * vectors.largest(x)
                if not apart and (tiny or norm <= self._rounding * self._terms(x)):
                    return "rounding limit"
                self._fail(
                    "line search failed",
                    "No step along the correction lowers the residual: there may be no solution "
                    f"nearby, or F is not smooth. {_ADVICE} If the residual is only rounding, "
                    "give an atol.",
                )
            report.changes.append(vectors.largest(found[0] - x))
            (x, r), report.iterations = found, report.iterations + 1

    def _residual(self, x: Array) -> Array:
        self.u.array = x
        r = assemble_load(self.F, self.u.space, (), None)
        return r if self._load is None else r + self._load

    def _free(self, r: Array) -> Array:
        """The part of a residual that a step can lower."""
        r = self._xp.where(self._held, 0, r)
        if self._null_space is not None:
            self._null_space.balance(r)
        return r

    def _hold(self, held: Array) -> bool:
        if changed := self._vectors.comm.any((held != self._held).any()):
            self._held = held
            self.jacobian.forget()
        return changed

    def _note(self, norm: float) -> None:
        report, monitor, comm = self._report, self.settings.monitor, self._vectors.comm
        report.residuals.append(norm)
        self._task.detail = f"iteration {report.iterations}, residual {norm:.1e}"
        if monitor is True and comm.rank == 0:
            print(f"{report.iterations:5d}  {report.method} residual {norm:.6e}", flush=True)
        elif callable(monitor):
            with comm.together():
                monitor(report.iterations, norm)

    def _judge(self, x: Array, norm: float, scale: float) -> str | None:
        settings, changes, met = self.settings, self._report.changes, norm <= self._rtol * scale
        if norm <= (settings.atol or 0) or (met and self._affine):
            return "converged"
        if not changes:
            return None
        if self._whole_step and changes[-1] < (settings.step_tolerance or 0):
            return "converged"
        # A wild first guess has so large a residual that a share of it says little.
        terms, largest = self._terms(x), self._vectors.largest
        if met and (
            norm <= self._rtol**0.5 * terms or largest(x) <= self._rtol * largest(self._start)
        ):
            return "converged"
        return "rounding limit" if norm <= self._rounding * terms else None

    def _terms(self, x: Array) -> float:
        """What the residual's terms would add up to at x, if they did not cancel."""
        A = self.jacobian.A
        rough = A @ A.trial.noise(times=x)[: len(x)]
        return self._vectors.norm(self._xp.where(self._held, 0, rough))

    def _correction(
        self, x: Array, r: Array, gap: Array | None, scale: float, before: float
    ) -> tuple[Array, float]:
        """The step, and the norm of the right-hand side that gave it."""
        xp, report, jacobian, advice = self._xp, self._report, self.jacobian, ""
        try:
            linear = jacobian.update(self._held if self._bounds else None)
            self._null_space = linear.null_space
            b = -r if gap is None else -r - jacobian.unconstrained(gap)
            if self._null_space is not None and not report.iterations:
                linear.check_balance(xp.where(self._held, 0, b + jacobian.A @ x))
            advice = f"A Jacobian is also singular where a coefficient vanishes with u. {_ADVICE}"
            size, setups = self._vectors.norm(b := self._free(b)), linear.setups
            forcing = self._forcing(size, scale or size, before) if size else None
            step, inner = linear.correction(b, jacobian.P, forcing, self.settings.lag)
        except NotFiniteError as error:
            self._fail("not finite", f"In the Jacobian: {error}")
        except ConvergenceError as error:
            self._fail("linear solve failed", f"{error} {advice}".strip())
        for name in ("solver", "preconditioner", "engine", "storage", "tree"):
            setattr(report, name, getattr(inner, name))
        report.linear_iterations += inner.iterations
        report.setups += linear.setups - setups
        return xp.where(self._held, 0 if gap is None else gap, step), size

    def _forcing(self, size: float, scale: float, before: float) -> float | None:
        """Eisenstat and Walker's second choice: as exact as the linear model has proved to be."""
        if self.inner.rtol is not None:
            return None
        enough = 0.5 * max(self._rtol * (scale / size), (self.settings.atol or 0) / size)
        fitting = min(_MOST_FORCING, 0.1 * min(1, size / before) ** 2) if before else _FIRST_FORCING
        return min(0.1, enough if self._affine else max(enough, fitting))

    def _search(
        self, x: Array, r: Array, step: Array, norm: float, values: Array | None
    ) -> tuple[Array, Array] | None:
        """The next state and its residual. A step towards the prescribed `values` need only leave
        that finite, since the residual before it belongs to another problem."""
        xp, vectors, length = self._xp, self._vectors, 1.0
        wanted = self.settings.line_search
        searching = not self._picard if wanted is None else wanted
        while length >= _SHORTEST:
            trial, self._whole_step = x + length * step, length == 1
            if values is not None and length == 1:
                trial = xp.where(self.prescribed.flags, values, trial)
            trial = self._bounds.clip(trial) if self._bounds else trial
            try:
                new = self._residual(trial)
            except FormError as error:
                if not searching:
                    self._fail("diverged", f"{error} Try line_search=True. {_ADVICE}")
                length /= 2
                continue
            if values is not None or not searching:
                return trial, new
            ratio = vectors.norm(self._free(new)) / norm
            if ratio <= 1 - _DECREASE * length:
                return trial, new
            if length == 1 and norm <= self._rounding * self._terms(x):
                return None
            # Meeting a bound may raise the residual, so it is enough that the linear model holds.
            if self._bounds and vectors.comm.any((trial != x + length * step).any()):
                surprise = self._free(new - r - self.jacobian.A @ (trial - x))
                if vectors.norm(surprise) <= 0.5 * length * norm:
                    return trial, new
            # The least of the parabola through the squared norms, within safe limits.
            least = length / (ratio * ratio - 1 + 2 * length)
            length *= min(0.5, least) if least > 0.1 else 0.1
        return None
