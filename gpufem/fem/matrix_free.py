"""An operator that stores no entries, and integrates its form at every product."""

from functools import cached_property

from gpufem.compiler import TEST, TRIAL
from gpufem.device import Array, constants
from gpufem.fem.form import CompiledForm
from gpufem.fem.inputs import Inputs, Operand
from gpufem.linalg import CsrMatrix, Operator, SparseMatrix


class MatrixFree(Operator):
    """Like a stored matrix, it keeps the coefficients of its last assembly."""

    storage = "matrix-free"

    def __init__(self, form: CompiledForm) -> None:
        test, trial = form.unknowns
        super().__init__(test, trial, form.symmetric, "interior_facet" in form.kinds)
        self._masks: tuple[Array, Array] | None = None

    def read(self, form: CompiledForm, inputs: Inputs) -> None:
        """Take a form on the same spaces, with values that stay as they are, and no conditions."""
        self._form, self.inputs = form, inputs
        self._masks, self.across = None, "interior_facet" in form.kinds
        self.far = self.across or not self.square

    def constrain(self, fixed_rows: Array, fixed_columns: Array) -> None:
        self._masks = fixed_rows, fixed_columns

    @cached_property
    def _masked(self) -> tuple[Array, Array]:
        return self.rows.vector(), self.columns.vector()

    def apply(self, x: Array, y: Array, transpose: bool = False) -> None:
        transpose = transpose and not self.symmetric
        source, target = (0, 1) if transpose else (1, 0)
        layouts, free = (self.rows, self.columns), x
        layout, size = layouts[source], layouts[target].size
        choose = self.device.kernels("vectors.cu")["choose"]
        if self._masks is not None:
            free = self._masked[source]
            choose(layout.size, layout.size, self._masks[source], None, x, free)
        y.fill(0)
        operand = Operand((TEST, TRIAL)[source], free, self._form.spaces[source].numbering)
        parts = layout.overlap(free, self.far)
        self._form.add_to_vector(
            "transpose" if transpose else "vector", y, self.inputs, operand, parts
        )
        if self._masks is not None:
            choose(size, size, self._masks[target], x if self.square else None, y, y)

    def _blocks(self) -> Array:
        block, owned = self.rows.block, self.rows.owned
        blocks = self.device.zeros((self.rows.local, block, block))
        self._form.add_to_vector("diagonal", blocks, self.inputs)
        if self._masks is not None:
            constrain = self.device.kernels("blocks.cu", constants(B=block))["constrain_blocks"]
            constrain(owned, owned, self._masks[0], blocks)
        return blocks[:owned]

    def entries(self) -> SparseMatrix:
        matrix = self._form.stored(CsrMatrix)
        self._form.fill(matrix, self.inputs)
        if self._masks is not None:
            matrix.constrain(*self._masks)
        return matrix.entries()
