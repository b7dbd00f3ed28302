"""A product in which each row gathers its entries, directly or through `position` (csr.cu)."""

from typing import Any

from gpufem.device import Array, constants, types
from gpufem.parallel import Layout


class RowProduct:
    def __init__(
        self,
        rows: Layout,
        columns: Layout,
        pattern: Any,
        values: Array,
        width: int,
        position: Array | None = None,
        interior: int | None = None,
    ) -> None:
        """The first `interior` rows, by default the layout's, have no ghost columns."""
        self._columns, self._width = columns, width
        interior = rows.interior if interior is None else interior
        self._ranges = (0, interior), (interior, rows.owned)
        self._arguments = pattern.start, pattern.columns, position, values
        scalar = values.shape[1:] == (1, 1) and rows.block > 1
        prelude = types(Value=values.dtype) + constants(
            A=rows.block, B=columns.block, WIDTH=width, SCALAR=scalar, INDIRECT=position is not None
        )
        self.kernels: Any = rows.device.kernels("csr.cu", prelude)

    def __call__(self, x: Array, y: Array, far: bool, added: Array | None = None) -> None:
        for part in self._columns.overlap(x, far):
            begin, end = self._ranges[part]
            size = (end - begin) * self._width
            self.kernels["product"](size, begin, end, *self._arguments, x, added, y)
