"""An operator that stores no entries, and integrates its form at every product."""

from functools import cached_property

from gpufem.compiler import TEST, TRIAL
from gpufem.device import Array, constants
from gpufem.fem.form import CompiledForm
from gpufem.fem.program import Operand
from gpufem.linalg import CsrMatrix, Operator, Triplets


class MatrixFree(Operator):
    """Like a stored matrix, it keeps the coefficients of its last assembly."""

    storage = "matrix-free"

    def __init__(self, form: CompiledForm) -> None:
        test, trial = form.spaces
        super().__init__(test.layout, trial.layout, test.unknowns == trial.unknowns, form.symmetric)
        self.test, self.trial = test.unknowns, trial.unknowns
        self._form, self.inputs = form, form.inputs()
        self._masks: tuple[Array, Array] | None = None

    def read(self, form: CompiledForm) -> None:
        """Take a form on the same spaces, with its present coefficients and no conditions."""
        if form is not self._form:
            self._form, self.inputs = form, form.inputs()
        self.inputs.read(keep=True)
        self.symmetric, self._masks = form.symmetric, None

    def constrain(self, fixed_rows: Array, fixed_columns: Array) -> None:
        self._masks = fixed_rows, fixed_columns

    @cached_property
    def _masked(self) -> tuple[Array, Array]:
        return self.rows.vector(), self.columns.vector()

    def apply(self, x: Array, y: Array, transpose: bool = False) -> None:
        transpose = transpose and not self.symmetric
        source, target = (0, 1) if transpose else (1, 0)
        space, size, free = self._form.spaces[source], self._form.spaces[target].layout.size, x
        choose = self.device.kernels("vectors.cu")["choose"]
        if self._masks is not None:
            free = self._masked[source]
            choose(space.layout.size, space.layout.size, self._masks[source], None, x, free)
        y.fill(0)
        operand = Operand((TEST, TRIAL)[source], free, space.numbering.nodes)
        parts = space.layout.overlap(free)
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

    def _triplets(self) -> Triplets:
        matrix = CsrMatrix(self.test, self.trial, self.symmetric)
        self._form.fill(matrix, self.inputs)
        if self._masks is not None:
            matrix.constrain(*self._masks)
        return matrix._triplets()
