"""Segment storage: the diagonal, and one or two blocks for each pair of connected nodes."""

from gpufem.device import Array, constants
from gpufem.errors import FormError
from gpufem.linalg.operator import Unknowns
from gpufem.linalg.pattern import Pair, Pattern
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
            self.by_rows(transpose and not self.halved).apply(x, y)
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

    def traffic(self) -> int:
        return self.values.nbytes + self.ends.nbytes + 5 * self.rows.size * self.dtype.itemsize

    def _blocks(self) -> Array:
        return self._diagonal[: self.rows.owned].copy()

    def entries(self) -> SparseMatrix:
        pattern, count = self._pattern, self.rows.owned
        start = pattern.start[: count + 1]
        values = self.device.empty((int(start[-1]), *self.values.shape[1:]))
        arrays = pattern.start, pattern.columns, pattern.diagonal, self._first
        parts = self._diagonal, self._upper, self._lower
        self._kernels["unpack"](count, count, *arrays, *parts, values)
        rows = Compressed(start, pattern.columns[: len(values)], values)
        return SparseMatrix(self.test, self.trial, rows, self.columns, self.symmetric, self.far)
