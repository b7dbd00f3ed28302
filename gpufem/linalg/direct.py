"""A sparse LU factorisation by SuperLU, on rank 0's host: cupyx's own factorises there too."""

from typing import Any

import numpy as np

from gpufem.device import Array, to_numpy
from gpufem.errors import ConvergenceError, Error
from gpufem.linalg.krylov import History, Method
from gpufem.linalg.operator import Operator
from gpufem.linalg.preconditioners import Preconditioner
from gpufem.parallel import global_places


class Direct(Method):
    """Run on the residual, like any method, it is iterative refinement."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator)
        if self.device.reproducible and operator.storage == "ebe":
            raise Error("A direct solve is not reproducible from storage='ebe'; use another.")
        self._comm = operator.rows.comm
        # In this order the factors do not depend on the partition.
        self._places = global_places(self._comm, to_numpy(operator.row_keys()))
        self._to_first = np.zeros(self.n, np.int64)
        self._owners, self._gathered_places = self._comm.route(self._to_first, self._places)
        self._factors: Any = None
        self._version = -1

    def _factorise(self) -> None:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        own, place = self.A.tocsr(), self._gathered_places
        own = (own.get() if self.device.own_memory else own).tocoo()
        triplets = self._places[own.row], own.col.astype(np.int64), own.data.astype(np.float64)
        _, rows, columns, values = self._comm.route(np.zeros(own.nnz, np.int64), *triplets)
        with self._comm.together():
            if self._comm.rank == 0:
                matrix = csc_array((values, (rows, place[columns])), self.A.shape)
                matrix.eliminate_zeros()
                try:
                    self._factors = splu(matrix)
                except RuntimeError:
                    raise ConvergenceError(
                        "The system is singular. Check that the form reaches every unknown, and "
                        "that the conditions leave no constant, pressure or rigid motion free."
                    ) from None
        self._version = self.A.version

    def run(self, M: Preconditioner, r: Array, x: Array, target: float, limit: int) -> History:
        if self._version != self.A.version:
            self._factorise()
        _, values = self._comm.route(self._to_first, to_numpy(r[: self.n]).astype(np.float64))
        if self._comm.rank == 0:
            ordered = np.empty_like(values)
            ordered[self._gathered_places] = values
            values = self._factors.solve(ordered)[self._gathered_places]
        x[: self.n] = self.device.asarray(
            self._comm.route(self._owners, values)[1], self.device.real
        )
        return [(1, np.nan)]
