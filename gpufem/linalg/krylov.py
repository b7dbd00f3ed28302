"""Our own Krylov methods, in fused kernels. They allocate nothing once they are made."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from gpufem.device import Array, to_numpy
from gpufem.linalg.operator import Operator
from gpufem.linalg.preconditioners import Preconditioner
from gpufem.parallel import Sums

RESTART = 30
DIVERGED = 1e8  # times the first residual
_RR, _RHO, _PQ, _TS, _TT, _ROW = range(6)  # as in kernels/krylov.cu
_GROUP = 8  # as in kernels/gmres.cu

History = list[tuple[int, float]]  # iterations done, and the method's residual norm by then


class Method(ABC):
    def __init__(self, operator: Operator) -> None:
        self.A, self.n, self.device = operator, operator.rows.size, operator.device
        self.sums = Sums(operator.rows.comm, self.device)
        # Across ranks, and in reproducible mode, every sum passes through the host anyway.
        alone = operator.rows.comm.size == 1 and not self.device.reproducible
        self.interval = self.device.check_interval if alone else 1

    @abstractmethod
    def run(self, M: Preconditioner, r: Array, x: Array, target: float, limit: int) -> History:
        """Make x, which holds zeros, approach the solution of A x = r, where |r| = 1.

        It stops at a residual of `target`, after `limit` iterations, or earlier at a breakdown or
        a restart. It may overwrite r, and the caller judges x by its true residual.
        """


class _Logged(Method):
    """A method whose scalars live in the log that kernels/krylov.cu describes."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator)
        self.kernels = self.device.kernels("krylov.cu")
        self._dot = self.device.kernels("vectors.cu")["dot"]
        self._log = self.device.empty((self.interval + 1, _ROW), np.float64)

    def dot(self, x: Array, y: Array, row: Array, slot: int) -> None:
        self.sums.run(self._dot, self.n, self.n, x, y, result=row[slot : slot + 1])

    def iterate(
        self, r: Array, z: Array, target: float, limit: int, step: Callable[..., None]
    ) -> History:
        """Repeat `step(before, now, squared target)`, starting from the products r.r and r.z."""
        log = self._log
        history: History = []
        log.fill(0)
        self.dot(r, r, log[0], _RR)
        self.dot(r, z, log[0], _RHO)
        while True:
            count = min(self.interval, limit - len(history))
            for k in range(count):
                step(log[k], log[k + 1], target**2)
            for squared in to_numpy(log[1 : count + 1, _RR]).tolist():
                history.append((len(history) + 1, math.sqrt(squared)))
                if not target**2 < squared < DIVERGED**2 or len(history) == limit:
                    return history
            self.kernels["rewind_log"](1, len(log), count, log)


class ConjugateGradients(_Logged):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator)
        self._p, self._q = operator.rows.vector(), operator.rows.vector()

    def run(self, M: Preconditioner, r: Array, x: Array, target: float, limit: int) -> History:
        n, p, q, scaling = self.n, self._p, self._q, M.scaling
        residual, direction = self.kernels["cg_residual"], self.kernels["cg_direction"]

        def step(before: Array, now: Array, squared: float) -> None:
            self.A.apply(p, q)
            self.dot(p, q, now, _PQ)
            self.sums.run(residual, n, n, before, now, squared, q, scaling, r, result=now[:_PQ])
            if scaling is None:
                M.apply(r, q)
                self.dot(r, q, now, _RHO)
            direction(n, n, before, now, squared, q if scaling is None else r, scaling, p, x)

        M.apply(r, p)
        return self.iterate(r, p, target, limit, step)


class BiCgStab(_Logged):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator)
        self._work = [operator.rows.vector() for _ in range(6)]

    def run(self, M: Preconditioner, r: Array, x: Array, target: float, limit: int) -> History:
        n, kernels, (shadow, p, mp, v, mr, t) = self.n, self.kernels, self._work

        def step(before: Array, now: Array, squared: float) -> None:
            state = n, n, before, now, squared
            M.apply(p, mp)
            self.A.apply(mp, v)
            self.dot(shadow, v, now, _PQ)
            kernels["bicgstab_half_step"](*state, v, r)
            M.apply(r, mr)
            self.A.apply(mr, t)
            self.sums.run(kernels["bicgstab_dots"], n, n, t, r, result=now[_TS:])
            self.sums.run(
                kernels["bicgstab_residual"], *state, mp, mr, t, shadow, x, r, result=now[:_PQ]
            )
            kernels["bicgstab_direction"](*state, r, v, p)

        shadow[...] = r
        p[...] = r
        return self.iterate(r, shadow, target, limit, step)


class Gmres(Method):
    """One cycle, preconditioned on the right, with two passes of classical Gram-Schmidt."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator)
        device = self.device
        self._kernels = device.kernels("gmres.cu")
        self._z = operator.rows.vector()
        self._basis = device.zeros((RESTART + 1, len(self._z)))
        # For each pass the projections, padded to whole groups, and then the squared norm.
        self._passes = device.empty((2, RESTART + _GROUP + 1), np.float64)
        self._columns = device.empty((RESTART, RESTART), np.float64)
        self._rotations, self._g, self._residuals = device.empty((3, 2 * RESTART), np.float64)

    def run(self, M: Preconditioner, r: Array, x: Array, target: float, limit: int) -> History:
        basis, g, limit = self._basis, self._g, min(limit, RESTART)
        basis[0] = r
        g.fill(1)
        norms: list[float] = []
        while len(norms) < limit and all(norm > target for norm in norms[-1:]):
            steps = range(len(norms), min(len(norms) + self.interval, limit))
            for j in steps:
                self._extend(M, j)
            for norm in to_numpy(self._residuals[steps.start : steps.stop]).tolist():
                norms.append(norm)
                if not norm > target:
                    break
        self._kernels["solve_triangle"](1, len(norms), RESTART, self._columns, g)
        self._z.fill(0)
        self._passes.fill(0)
        self._subtract(len(norms), g, self._z, self._passes[0])
        M.apply(self._z, x)
        return list(enumerate(norms, start=1))

    def _extend(self, M: Preconditioner, j: int) -> None:
        n, basis, kernels, w = self.n, self._basis, self._kernels, self._basis[j + 1]
        M.apply(basis[j], self._z)
        self.A.apply(self._z, w)
        self._passes.fill(0)
        first, second = self._passes[0], self._passes[1]
        for weights in (first, second):
            for k in range(0, j + 1, _GROUP):
                some = basis[k : min(k + _GROUP, j + 1)]
                result = weights[k : k + _GROUP]
                self.sums.run(kernels["project"], n, n, len(some), len(w), some, w, result=result)
            self._subtract(j + 1, weights, w, weights)
        kernels["normalise"](n, n, second[-1:], w)
        small = self._columns[j], self._rotations, self._g, self._residuals[j:]
        kernels["rotate"](1, j, first, second, second[-1:], *small)

    def _subtract(self, count: int, weights: Array, w: Array, sums: Array) -> None:
        arguments = self.n, count, len(w), self._basis[:count], weights[:count], w
        self.sums.run(self._kernels["subtract"], self.n, *arguments, result=sums[-1:])


NATIVE: dict[str, Callable[[Operator], Method]] = {
    "cg": ConjugateGradients,
    "bicgstab": BiCgStab,
    "gmres": Gmres,
}
