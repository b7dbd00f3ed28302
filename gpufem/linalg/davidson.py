"""A few eigenpairs of A x = value M x, by a block Davidson method with restarts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpufem.device import Array, to_numpy
from gpufem.errors import ConvergenceError
from gpufem.linalg.gmres import GROUP, Basis
from gpufem.linalg.linear_solver import Controls
from gpufem.linalg.operator import Operator
from gpufem.parallel import Sums
from gpufem.progress import progress

Apply = Callable[[Array, Array], None]
Pairs = tuple[np.ndarray, list[Array]]
_RTOL = {8: 1e-9, 4: 1e-4}  # of the residuals; the values' errors go as their squares
_LIMIT = 2000


def is_symmetric(A: Operator) -> bool:
    """Known to be, or so to rounding on two random vectors. Collective."""
    if A.symmetric or not A.square:
        return A.symmetric
    sums, n = Sums(A.rows.comm, A.device), A.rows.size
    free = None if A.fixed is None else (~A.fixed[:n]).astype(A.dtype)
    x, y = (A.test.noise(seed, free)[:n] for seed in (0, 1))
    Ax, Ay = A @ x, A @ y
    bound = 10 * np.finfo(A.dtype).eps ** 0.5 * (sums.norm(n, Ax) + sums.norm(n, Ay))
    return abs(sums.dot(n, x, Ay) - sums.dot(n, y, Ax)) <= bound


class Davidson:
    """It grows a basis V that is orthonormal in M, keeps W = T V for an operator T, and takes the
    best pairs in it. A block of them is improved at once, so repeated eigenvalues are all found.
    Unknowns where `free` is zero take no part. Collective."""

    def __init__(self, A: Operator, M: Operator, free: Array, k: int, controls: Controls) -> None:
        self._A, self._M, self._free, self._k, self._controls = A, M, free, k, controls
        self._device, self._n, self._sums = A.device, A.rows.size, Sums(A.rows.comm, A.device)
        self._seen = free * (M.diagonal() != 0) if M.has_entries else free
        self._singular = A.rows.comm.any((self._seen != free).any())
        self._block = k + max(2, k // 4)  # spare pairs widen the gap to those that are not wanted
        self._most = max(4 * self._block, 24)
        self._V, self._MV, self._W = (Basis(A.rows) for _ in range(3))
        self._H, self._count = np.zeros((self._most, self._most)), 0
        self._eps = float(np.finfo(A.dtype).eps)

    def smallest(self, preconditioner: Callable[[float], Any]) -> Pairs:
        """`preconditioner(shift)` approximates the inverse of A - shift M."""
        shift, P = 0.0, preconditioner(0.0)

        def improve(values: np.ndarray, r: Array, z: Array) -> None:
            nonlocal shift, P
            if values[0] < min(shift, -1e-3 * abs(values).max()):  # A is indefinite
                shift = 2 * values[0]
                P = preconditioner(shift)
            P.apply(r, z)

        self._inverted = False
        self._operate: Apply = lambda k, w: self._A.apply(self._V[k], w)
        with progress("Finding eigenpairs") as self._task:
            return self._pairs(self._iterate(lambda values: values, improve, P.apply), self._V)

    def nearest(self, near: float, shift: float, solve: Apply) -> Pairs:
        """`solve` inverts A - shift M, which makes the values nearest to the shift the largest."""
        self._inverted = True
        self._operate = lambda k, w: solve(self._MV[k], w)

        def distance(values: np.ndarray) -> np.ndarray:
            with np.errstate(divide="ignore"):
                return abs(shift - near + 1 / values)

        with progress("Finding eigenpairs") as self._task:
            weights = self._iterate(distance, None, None)
        # One more solve, which W holds, fills in the unknowns that M does not see.
        return self._pairs(weights, self._W if self._singular else self._V)

    def _pairs(self, weights: np.ndarray, basis: Basis) -> Pairs:
        """By Rayleigh quotients, which an almost singular solve's rounding hardly touches."""
        n, values, vectors = self._n, [], []
        for column in weights.T:
            x = self._combined(basis, column)[:n]
            x *= self._sums.dot(n, x, self._M @ x) ** -0.5
            values.append(self._sums.dot(n, x, self._A @ x))
            vectors.append(x)
        return np.sort(values), [vectors[i] for i in np.argsort(values, kind="stable")]

    def _combined(self, basis: Basis, weights: np.ndarray, into: Array = None) -> Array:
        into = self._A.rows.vector() if into is None else into
        basis.subtract(len(weights), self._device.asarray(-weights, np.float64), into)
        return into

    def _products(self, basis: Basis, count: int, w: Array) -> Array:
        result = self._device.zeros(count + GROUP, np.float64)
        basis.project(count, w, result)
        return result[:count]

    def _extend(self, x: Array) -> None:
        """By the part of x that is new, if there is one."""
        count, n = self._count, self._n
        v, mv, w = self._V[count], self._MV[count], self._W[count]
        v[:n] = x[:n] * self._seen
        for _ in range(4):  # until a pass takes little away
            weights = self._products(self._MV, count, v)
            self._V.subtract(count, weights, v)
            self._M.apply(v, mv)
            left, taken = self._sums.dot(n, v, mv), float(np.sum(to_numpy(weights) ** 2))
            if not left > (1e3 * self._eps) ** 2 * taken:
                return
            v *= left**-0.5
            mv *= left**-0.5
            if left > taken:
                break
        else:
            return
        self._operate(count, w)
        w[:n] *= self._free
        column = to_numpy(self._products(self._MV if self._inverted else self._V, count + 1, w))
        self._H[: count + 1, count] = self._H[count, : count + 1] = column
        self._count += 1

    def _restart(self, weights: np.ndarray) -> None:
        for name in ("_V", "_MV", "_W"):
            old, new = getattr(self, name), Basis(self._A.rows)
            for k, column in enumerate(weights.T):
                self._combined(old, column, new[k])
            setattr(self, name, new)
        count, self._count = weights.shape
        self._H[: self._count, : self._count] = weights.T @ self._H[:count, :count] @ weights

    def _iterate(self, merit: Callable[..., Any], improve: Any, start: Apply | None) -> np.ndarray:
        """The weights in the basis of the k vectors whose values have the lowest merit."""
        A, k, block, n, controls = self._A, self._k, self._block, self._n, self._controls
        rtol, z = controls.rtol or _RTOL[A.dtype.itemsize], A.rows.vector()
        for seed in range(block):
            x = A.test.noise(seed, self._free)
            if start is not None:
                start(x, z)
            self._extend(x if start is None else z)
        for seed in range(block - self._count):
            self._extend(A.test.noise(block + seed, self._free))
        before, rough = np.zeros((0, 0)), A.test.noise(0, self._free)[:n]
        floor = (
            0
            if self._inverted
            else self._sums.norm(n, A @ rough) / self._sums.norm(n, self._M @ rough)
        )
        for iteration in range((controls.max_iterations or _LIMIT) + 1):
            count = self._count
            if count < k or not np.isfinite(self._H).all():
                raise ConvergenceError("The eigensolver broke down. Is m positive definite?")
            values, weights = np.linalg.eigh(self._H[:count, :count])
            order = np.argsort(merit(values), kind="stable")[:block]
            values, weights = values[order], weights[:, order]
            # Rounding in T's largest values bounds how well the others can be known.
            least = 200 * self._eps * max(floor, abs(values).max())
            if not self._inverted:  # a value of zero is judged beside its neighbours
                least = max(least, 0.1 * rtol * abs(values).max())
            residuals, errors = [], []
            for value, column in zip(values, weights.T, strict=True):
                r = self._combined(self._V if self._inverted else self._MV, column)
                size = self._sums.norm(n, r)
                r *= -float(value)
                self._combined(self._W, column, r)
                r[:n] *= self._seen
                errors.append(self._sums.norm(n, r) / size / max(abs(value), least / rtol))
                residuals += [r] * bool(errors[-1] > rtol)
            self._task.detail = f"iteration {iteration}, residual {max(errors[:k]):.1e}"
            if controls.monitor is not None:
                controls.monitor(iteration, max(errors[:k]))
            if max(errors[:k]) <= rtol:
                return weights[:, :k]
            if count + len(residuals) > self._most:
                # The last step's vectors stay too, which makes it as fast as without restarts.
                last = np.pad(before, ((0, count - len(before)), (0, 0)))
                kept = np.linalg.qr(np.hstack([weights, last]))[0]
                self._restart(kept)
                weights = kept.T @ weights
            before, count = weights, self._count
            for r in residuals:
                if improve is not None:
                    improve(values, r, z)
                self._extend(r if improve is None else z)
            if self._count == count:
                break
        raise ConvergenceError(
            f"The eigenpairs did not converge in {iteration} iterations: a relative residual of "
            f"{max(errors[:k]):.2g} is left. Loosen rtol, raise max_iterations, or give near=."
        )
