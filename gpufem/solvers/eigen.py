"""Generalised symmetric eigenproblems, from forms or from operators."""

import math
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import ufl

from gpufem.device import Array, memory_guard
from gpufem.errors import Error, FormError
from gpufem.fem import Constant, Function, assemble, compiled, condition_list
from gpufem.linalg import Operator
from gpufem.linalg.davidson import Davidson, is_symmetric
from gpufem.linalg.direct import Factors
from gpufem.parallel import Sums
from gpufem.solvers import defaults
from gpufem.solvers.context import Context
from gpufem.solvers.linear import Linear
from gpufem.solvers.options import Options, parse
from gpufem.solvers.preconditioning import build, controls

_NUDGE = 1e-6  # moves a shift off an eigenvalue that it may have hit


def eigenpairs(
    a: Any, m: Any, k: int, bcs: Any = (), near: float | None = None, **options: Any
) -> tuple[np.ndarray, list[Function]]:
    """The k smallest solutions of a(u, v) = value m(u, v), or the k nearest to `near`, ascending.

    Gives the values, and functions with m(u, u) = 1 that vanish where `bcs` prescribe. Collective.
    """
    chosen = parse(options)
    if near is not None and not (isinstance(near, Real) and math.isfinite(near)):
        raise Error(f"near must be a finite number, not {near!r}.")
    with memory_guard("finding eigenpairs", "Ask for fewer."):
        pencil = _Pencil(a, m, condition_list(bcs), chosen)
        if not isinstance(k, Integral) or not 1 <= k <= pencil.rank:
            raise Error(
                f"k must be from 1 to the {pencil.rank:,} eigenvalues that exist, not {k!r}."
            )
        limits = controls(pencil.A, chosen)
        method = Davidson(pencil.A, pencil.M, pencil.free, int(k), limits)
        if near is None:
            values, vectors = method.smallest(pencil.preconditioner)
        else:
            shift = near - _NUDGE * (abs(near) or 1e-2 * pencil.scale)
            values, vectors = method.nearest(near, shift, pencil.inverse(shift))
        functions = [Function(pencil.space, name=f"mode_{i}") for i in range(k)]
        for function, vector in zip(functions, vectors, strict=True):
            function.array = vector
    return values, functions


class _Pencil:
    def __init__(self, a: Any, m: Any, bcs: Any, options: Options) -> None:
        self._forms, self._bcs, self._options = (a, m), bcs, options
        if bcs and not all(isinstance(own, ufl.Form) for own in (a, m)):
            raise FormError("Conditions go with forms; give an operator its own in assemble.")
        self.A, self.M = A, M = self._operator(a), self._operator(m)
        self.space = A.space or M.space
        if not (A.square and (M.test, M.trial) == (A.test, A.test) and self.space is not None):
            raise FormError("Both forms need their test and trial functions from one space.")
        if not (is_symmetric(A) and is_symmetric(M)):
            raise FormError("eigenpairs needs symmetric forms.")
        self.free = A.device.full(A.rows.size, 1)
        for fixed in (A.fixed, M.fixed):
            if fixed is not None:
                self.free *= ~fixed[: A.rows.size]
        sums, size = Sums(A.rows.comm, A.device), A.rows.size
        weights = M.diagonal() * self.free if M.has_entries else self.free
        if A.rows.comm.any((weights < 0).any()):
            raise FormError("m must not be negative. Change the sign of both forms.")
        self.rank = int(sums.dot(size, (weights > 0).astype(A.dtype), None))
        self._singular = self.rank < sums.dot(size, self.free, None)
        probe = A.test.noise(times=self.free)[:size]
        self.scale = sums.norm(size, A @ probe) / (sums.norm(size, M @ probe) or 1)

    def _operator(self, given: Any) -> Operator:
        if isinstance(given, Operator):
            return given
        if compiled(given).rank != 2:
            raise FormError("Both forms must hold a test and a trial function.")
        space = compiled(given).spaces[0]
        return assemble(given, self._bcs, self._options.storage or defaults.storage_for(space))

    def _shifted(self, shift: float) -> Operator:
        a, m = self._forms
        if shift == 0:
            return self.A
        if isinstance(a, ufl.Form) and isinstance(m, ufl.Form):
            return self._operator(a - Constant(self.space.mesh, shift) * m)
        return self.A - shift * self.M

    def preconditioner(self, shift: float) -> Any:
        """For A - shift M, which is positive if the shift is low enough."""
        if self._singular:
            raise FormError("m vanishes for some unknowns, as for a constraint's: give near= too.")
        P = self._options.preconditioner_form
        P = self._shifted(shift) if P is None else self._operator(P)
        recipe = self._options.preconditioner
        if recipe is None and not P.has_entries:
            P, recipe = self.M, defaults.jacobi_for(self.M, None)
        elif recipe is None and P.shape[0] < defaults.SMALL and not shift:
            return Factors(self._shifted(-_NUDGE * self.scale))
        return build(P, recipe, Context(build))

    def inverse(self, shift: float) -> Any:
        """Gives a function that solves with A - shift M."""
        A, options = self._shifted(shift), self._options
        if options.solver == "direct" or (
            not (options.solver or options.preconditioner)
            and A.has_entries
            and A.shape[0] <= defaults.MOST_DIRECT
        ):
            # Near an eigenvalue the residual is large, but the error points along its vector.
            return Factors(A, on_device=options.engine == "cupyx").apply
        P = self._shifted(-abs(shift)) if A.has_entries and not self._singular else None
        if options.preconditioner_form is not None:
            P = self._operator(options.preconditioner_form)
        inner = replace(options, rtol=None, atol=None, max_iterations=None, monitor=None)
        linear = Linear(
            A, replace(inner, solver=options.solver or ("minres" if P else None), nullspace=[])
        )

        def solve(b: Array, x: Array) -> None:
            x.fill(0)
            linear.solve(x[: A.rows.size], b[: A.rows.size], P)

        return solve
