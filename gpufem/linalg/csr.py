"""Compressed sparse rows of nodes, with a dense block for each pair of nodes."""

from functools import cached_property
from typing import Any

import numpy as np

from gpufem.device import INDEX_LIMIT, Array, constants
from gpufem.linalg.operator import Triplets, Unknowns, block_triplets
from gpufem.linalg.pattern import Pair, Pattern, Rows
from gpufem.linalg.stored import Sink, StoredMatrix
from gpufem.parallel import Layout


class CsrMatrix(StoredMatrix):
    storage = "csr"

    def __init__(
        self, test: Unknowns, trial: Unknowns, symmetric: bool, facets: Pair | None
    ) -> None:
        super().__init__(test, trial, symmetric, facets)
        self.pattern = Pattern.of(self.cells, facets)
        self.values = self.device.empty((len(self.pattern.columns), test.block, trial.block))

    @property
    def arrays(self) -> tuple[Array, ...]:
        return (self.values,)

    def _sink(self, items: Pair) -> Sink:
        pattern = self.pattern
        arguments = items[0].nodes, pattern.start, pattern.slots(*items), self.values
        return Sink("csr", pattern.prelude, arguments)

    def constrain(self, fixed_rows: Array, fixed_columns: Array) -> None:
        pattern, count = self.pattern, self.rows.local
        self._product.kernels["constrain"](
            count,
            count,
            self.square,
            pattern.start,
            pattern.columns,
            fixed_rows,
            fixed_columns,
            self.values,
        )

    @cached_property
    def _product(self) -> "RowProduct":
        return RowProduct(self.rows, self.columns, self.pattern, self.pattern.width, None)

    @cached_property
    def _transposed_product(self) -> "RowProduct":
        rows, position = self.pattern.transposed
        return RowProduct(self.columns, self.rows, rows, self.pattern.width, ~position)

    def apply(self, x: Array, y: Array, transpose: bool = False) -> None:
        product = self._transposed_product if transpose and not self.symmetric else self._product
        product(self.values, x, y, self.far)

    def _blocks(self) -> Array:
        return self.values[self.pattern.diagonal[: self.rows.owned]]

    def _tocsr(self, sparse: Any, column_numbers: Array, transpose: bool = False) -> Any:
        """Straight from the rows: a library's route through triplets takes six times the memory."""
        if transpose:
            return super()._tocsr(sparse, column_numbers, transpose)
        device, pattern, count = self.device, self.pattern, self.rows.owned
        size = int(pattern.start[count]) * self.rows.block * self.columns.block
        start = device.zeros(self.rows.size + 1, np.int64)
        columns, values = device.empty(size, np.int64), device.empty(size)
        arguments = pattern.start, pattern.columns, column_numbers, self.values
        self._product.kernels["unblock"](count, count, *arguments, start, columns, values)
        if max(size, self.shape[1]) <= INDEX_LIMIT:
            start, columns = start.astype(np.int32), columns.astype(np.int32)
        matrix = sparse.csr_matrix((values, columns, start), shape=(self.rows.size, self.shape[1]))
        matrix.sort_indices()
        return matrix

    def _triplets(self) -> Triplets:
        rows = self.pattern.row_of_entries()
        return block_triplets(self.device.xp, rows, self.pattern.columns, self.values)


class RowProduct:
    """A product in which each row gathers its entries, directly or through `position` (csr.cu)."""

    def __init__(
        self, rows: Layout, columns: Layout, pattern: Rows, width: int, position: Array | None
    ) -> None:
        self._columns, self._width = columns, width
        self._ranges = (0, rows.interior), (rows.interior, rows.owned)
        self._arguments = pattern.start, pattern.columns, position
        prelude = constants(A=rows.block, B=columns.block, WIDTH=width)
        self.kernels: Any = rows.device.kernels("csr.cu", prelude)

    def __call__(self, values: Array, x: Array, y: Array, far: bool) -> None:
        for part in self._columns.overlap(x, far):
            begin, end = self._ranges[part]
            size = (end - begin) * self._width
            self.kernels["product"](size, begin, end, *self._arguments, values, x, y)
