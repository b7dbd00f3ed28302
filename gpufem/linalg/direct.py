"""A sparse LU factorisation by SuperLU, on rank 0's host: cupyx's own factorises there too."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufem.device import Array, to_numpy
from gpufem.errors import ConvergenceError
from gpufem.linalg.operator import Operator
from gpufem.linalg.preconditioners import Preconditioner
from gpufem.linalg.sparse_algebra import plain_triplets
from gpufem.parallel import global_places


class Factors(Preconditioner):
    """With `on_device`, cupyx does the triangular solves on one GPU. For each null vector, one
    unknown is held at zero."""

    transpose = False

    def __init__(self, A: Operator, null: Sequence[Array] = (), on_device: bool = False) -> None:
        self._device, self._comm, self._n = A.device, A.rows.comm, A.rows.size
        on_device = on_device and A.device.own_memory
        self.label = f"LU factors: {A.shape[0]:,} unknowns, on the {'GPU' if on_device else 'host'}"
        # In this order the factors do not depend on the partition.
        self._owners, self._places = self._gather(
            global_places(self._comm, to_numpy(A.test.keys()))
        )
        rows, columns, values = map(to_numpy, plain_triplets(A.entries()))
        _, *triplets = self._gather(rows + A.rows.first * A.rows.block, columns, values.ravel())
        vectors = [self._gather(to_numpy(vector))[1] for vector in null]
        self._factors: Any = None
        with self._comm.together():
            if self._comm.rank == 0:
                self._held = self._to_hold(vectors)
                self._factors = self._factorise(A.shape[0], *triplets)
        self._order = None
        if on_device:
            self._factors = A.device.sparse().linalg.SuperLU(self._factors)
            self._order = tuple(map(A.device.asarray, (self._places, self._held)))

    def _gather(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        return self._comm.route(np.zeros(len(arrays[0]), np.int64), *arrays)

    def _to_hold(self, vectors: list[np.ndarray]) -> np.ndarray:
        if not vectors:
            return np.zeros(0, np.int64)
        from scipy.linalg import qr

        ordered = np.array(vectors)[:, np.argsort(self._places)]
        return qr(ordered, mode="r", pivoting=True)[1][: len(vectors)]

    def _factorise(self, n: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Any:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        rows, columns, held = self._places[rows], self._places[columns], self._held
        kept = ~np.isin(rows, held) & ~np.isin(columns, held) & (values != 0)
        places = np.r_[rows[kept], held], np.r_[columns[kept], held]
        matrix = csc_array((np.r_[values[kept], np.ones(len(held))], places), (n, n), np.float64)
        options: dict[str, Any] = {}
        # Where the diagonal can serve as pivots, a symmetric ordering has far less fill.
        if (abs(matrix.diagonal()) >= 0.1 * abs(matrix).max(axis=0).toarray().ravel()).all():
            options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01}
            options["options"] = {"SymmetricMode": True}
        try:
            return splu(matrix, **options)
        except RuntimeError:
            raise ConvergenceError(
                "The system is singular. Check that the form reaches every unknown, and that the "
                "conditions leave no constant, pressure or rigid motion free, or give a nullspace."
            ) from None

    def apply(self, r: Array, z: Array) -> None:
        if self._order is not None:
            z[: self._n] = self._solve(self._device.xp, r[: self._n], *self._order)
            return
        _, values = self._gather(to_numpy(r[: self._n]).astype(np.float64))
        if self._comm.rank == 0:
            values = self._solve(np, values, self._places, self._held)
        own = self._comm.route(self._owners, values)[1]
        z[: self._n] = self._device.asarray(own, self._device.real)

    def _solve(self, xp: Any, values: Array, places: Array, held: Array) -> Array:
        ordered = xp.empty(len(values), dtype=np.float64)
        ordered[places] = values
        ordered[held] = xp.zeros(len(held))
        return self._factors.solve(ordered, "T" if self.transpose else "N")[places]
