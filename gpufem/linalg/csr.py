"""Compressed sparse rows of nodes, with a dense block for each pair of nodes."""

from functools import cached_property

from gpufem.device import Array
from gpufem.linalg.operator import Unknowns
from gpufem.linalg.pattern import Pair, Pattern
from gpufem.linalg.row_product import RowProduct
from gpufem.linalg.sparse import Compressed, SparseMatrix
from gpufem.linalg.stored import Sink, StoredMatrix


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
    def _product(self) -> RowProduct:
        return RowProduct(self.rows, self.columns, self.pattern, self.values, self.pattern.width)

    @cached_property
    def _transposed_product(self) -> RowProduct:
        rows, position = self.pattern.transposed
        return RowProduct(self.columns, self.rows, rows, self.values, self.pattern.width, ~position)

    def apply(self, x: Array, y: Array, transpose: bool = False) -> None:
        product = self._transposed_product if transpose and not self.symmetric else self._product
        product(x, y, self.far)

    def _blocks(self) -> Array:
        return self.values[self.pattern.diagonal[: self.rows.owned]]

    def entries(self) -> SparseMatrix:
        start = self.pattern.start[: self.rows.owned + 1]
        count = int(start[-1])
        rows = Compressed(start, self.pattern.columns[:count], self.values[:count])
        return SparseMatrix(self.test, self.trial, rows, self.columns, self.symmetric, self.far)
