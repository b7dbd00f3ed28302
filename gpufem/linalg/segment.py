"""Segment storage: the diagonal, and one or two blocks for each pair of connected nodes."""

import numpy as np

from gpufem.device import Array, constants
from gpufem.errors import FormError
from gpufem.linalg.operator import Unknowns
from gpufem.linalg.pattern import Pair, Pattern
from gpufem.linalg.row_product import RowProduct
from gpufem.linalg.sparse import Compressed, SparseMatrix
from gpufem.linalg.stored import Sink, StoredMatrix


class SegmentMatrix(StoredMatrix):
    """A segment runs from a node to one that comes after it in its row; see kernels/segment.cu."""

    storage = "segment"

    def __init__(
        self, test: Unknowns, trial: Unknowns, symmetric: bool, facets: Pair | None
    ) -> None:
        if test != trial:
            raise FormError(
                "Segment storage needs the same space for test and trial functions. "
                "Use storage='csr', 'ebe' or 'matrix-free'."
            )
        super().__init__(test, trial, symmetric, facets)
        device, xp, layout = self.device, self.device.xp, self.rows
        self.halved = symmetric
        self._pattern = pattern = Pattern.of(self.cells, facets)
        start = device.offsets(pattern.start[1:] - pattern.diagonal - 1)
        self._first = start[:-1] - (pattern.diagonal - pattern.start[:-1]) - 1
        rows = pattern.row_of_entries()
        later = xp.arange(len(rows)) > pattern.diagonal[rows]
        self.ends = xp.stack([rows[later], pattern.columns[later]], axis=1)

        nodes, count = layout.local, len(self.ends)
        self.values = device.empty((nodes + count * (2 - symmetric), test.block, test.block))
        self._diagonal, self._upper = self.values[:nodes], self.values[nodes : nodes + count]
        self._lower = self.values[len(self.values) - count :]
        self._kernels = device.kernels("segment.cu", constants(B=test.block))
        self._block_kernels = device.kernels("blocks.cu", constants(B=test.block))
        self._row_products: dict[bool, RowProduct] = {}
        if not device.reproducible:
            split = int(start[layout.interior])
            self._parts = [
                (part, device.schedule(self.ends[part], nodes))
                for part in (slice(0, split), slice(split, int(start[layout.owned])))
            ]

    @property
    def arrays(self) -> tuple[Array, ...]:
        return (self.values,)

    def _sink(self, items: Pair) -> Sink:
        nodes, slots = items[0].nodes, self._pattern.slots(*items)
        arguments = (
            nodes,
            self._first,
            slots,
            len(self.ends),
            self._diagonal,
            self.values[self.rows.local :],
        )
        return Sink(
            "segment",
            self._pattern.prelude + constants(SYMMETRIC=self.halved, REPEATS=self.across),
            arguments,
        )

    def constrain(self, fixed_rows: Array, fixed_columns: Array) -> None:
        count, nodes = len(self.ends), self.rows.local
        self._kernels["constrain"](count, count, self.ends, fixed_rows, self._upper, self._lower)
        self._block_kernels["constrain_blocks"](nodes, nodes, fixed_rows, self._diagonal)

    def apply(self, x: Array, y: Array, transpose: bool = False) -> None:
        if self.device.reproducible:
            self._row_product(transpose and not self.halved)(x, y, self.far)
            return
        owned = self.rows.owned
        upper, lower = (self._lower, self._upper) if transpose else (self._upper, self._lower)
        for number in self.columns.overlap(x, self.far):
            if number == 0:
                self._block_kernels["multiply_blocks"](
                    owned, owned, transpose, self._diagonal, x, y
                )
            part, schedule = self._parts[number]
            count = part.stop - part.start
            self._kernels["product"](
                count, count, schedule, self.ends[part], upper[part], lower[part], x, y
            )

    def _row_product(self, transpose: bool) -> RowProduct:
        """Each row gathers its segments in the pattern's order, which no partition changes."""
        if transpose not in self._row_products:
            pattern, position = self._pattern, self._positions(transpose)
            self._row_products[transpose] = RowProduct(
                self.rows, self.columns, pattern, self.values, pattern.width, position
            )
        return self._row_products[transpose]

    def _positions(self, transpose: bool) -> Array:
        """Where each of the pattern's entries lies, as kernels/csr.cu takes it."""
        pattern, xp, nodes = self._pattern, self.device.xp, self.rows.local
        rows = pattern.row_of_entries()
        entries = xp.arange(len(rows), dtype=np.int64)
        segment = self._first[rows] + entries - pattern.start[rows]
        mirror = segment[pattern.transposed[1]]
        upper, lower = nodes, len(self.values) - len(self.ends)
        if transpose:
            upper, lower = lower, upper
        position = xp.where(entries > pattern.diagonal[rows], upper + segment, ~(lower + mirror))
        own = xp.arange(nodes, dtype=np.int64)
        position[pattern.diagonal] = ~own if transpose else own
        return position

    def _blocks(self) -> Array:
        return self._diagonal[: self.rows.owned].copy()

    def entries(self) -> SparseMatrix:
        start = self._pattern.start[: self.rows.owned + 1]
        position = self._positions(False)[: int(start[-1])]
        flipped = position < 0
        values = self.values[self.device.xp.where(flipped, ~position, position)]
        values[flipped] = values[flipped].transpose(0, 2, 1)
        rows = Compressed(start, self._pattern.columns[: len(position)], values)
        return SparseMatrix(self.test, self.trial, rows, self.columns, self.symmetric, self.far)
