"""Bind the compiler's kernels to a mesh and to values, and launch them."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl.domain import extract_domains

from gpufem.compiler import COORDINATES, Integral, Variant, generate, module_text
from gpufem.device import INDEX_LIMIT, Array, Kernel
from gpufem.errors import FormError
from gpufem.fem.constant import Constant
from gpufem.fem.field import Field
from gpufem.linalg import CellSet
from gpufem.mesh import Mesh, describe


def check_terminals(expression: Any, mesh: Mesh) -> None:
    """Refuse a form or an expression that holds anything without values on this mesh."""
    from_ufl = ufl.algorithms.analysis.extract_type(expression, (ufl.Coefficient, ufl.Constant))
    if plain := [t for t in from_ufl if not isinstance(t, Field | Constant)]:
        kind = "Constant" if isinstance(plain[0], ufl.Constant) else "Function"
        raise FormError(f"A plain UFL {type(plain[0]).__name__} has no values; use gpufem.{kind}.")
    if any(domain is not mesh for domain in extract_domains(expression)):
        raise FormError("All functions, constants and coordinates must come from the same mesh.")


class Inputs:
    """The values of the coefficients and constants of some integrals, with their ghosts."""

    def __init__(self, integrals: Sequence[Integral]) -> None:
        self.functions = list(dict.fromkeys(w for i in integrals for w in i.coefficients.values()))
        self.constants = list(dict.fromkeys(c for i in integrals for c in i.constants))
        self.values: dict[Any, Any] = {}

    def read(self, keep: bool = False) -> "Inputs":
        """Take the present values; with `keep`, as copies that later changes leave alone."""
        for function in self.functions:
            values = function.with_ghosts()
            if not keep:
                self.values[function] = values
            elif function in self.values:
                self.values[function][...] = values
            else:
                self.values[function] = values.copy()
        self.values |= {constant: constant.value.ravel().tolist() for constant in self.constants}
        return self

    def fault(self, mesh: Mesh) -> str | None:
        """Which input is not finite, if any. Collective."""
        for function in self.functions:
            if mesh.comm.any(not mesh.device.xp.isfinite(self.values[function]).all()):
                return f"The Function {function.name!r} holds NaN or infinite values."
        if not all(np.isfinite(self.values[constant]).all() for constant in self.constants):
            return "A Constant holds NaN or infinite values."
        return None


class Operand(NamedTuple):
    """A vector that stands in for the test or the trial function."""

    field: str
    values: Array
    nodes: Array


class Program:
    """One variant of some integrals' kernels, handing their tensors to one kind of sink."""

    def __init__(
        self,
        mesh: Mesh,
        integrals: Sequence[Integral],
        cells: Sequence[dict[int, CellSet]],
        variant: Variant,
        sink: str,
        prelude: str = "",
    ) -> None:
        self._mesh, self._integrals, self._cells = mesh, integrals, cells
        self.kernels = [generate(integral.integrand, variant) for integral in integrals]
        self.text = module_text(self.kernels, sink, prelude)
        self._launches: dict[tuple[int, int, int], tuple[int, Array | None]] = {}

    @cached_property
    def _compiled(self) -> list[tuple[Kernel, Array]]:
        device = self._mesh.device
        with self._mesh.comm.together():
            module = device.module(self.text)
        return [
            (module[f"integral{k}"], device.constant_array(kernel.tables))
            for k, kernel in enumerate(self.kernels)
        ]

    def run(
        self,
        part: int,
        sink: Iterable[Any],
        schedule: Callable[[CellSet, int], Any],
        inputs: Inputs,
        operand: Operand | None = None,
        first_bad: Array | None = None,
    ) -> None:
        mesh = self._mesh
        for k, (launch, tables) in enumerate(self._compiled):
            integral, kernel = self._integrals[k], self.kernels[k]
            arguments: list[Any] = []
            for field in kernel.fields:
                if field == COORDINATES:
                    arguments += mesh.points, mesh.cells
                elif operand is not None and field == operand.field:
                    arguments += operand.values, operand.nodes
                else:
                    function = integral.coefficients[field]
                    arguments += inputs.values[function], function.space.numbering.nodes
            arguments += (inputs.values[integral.constants[c]][i] for c, i in kernel.constants)
            for facet, cells in self._cells[k].items():
                if (own := cells.parts[part]).size == 0:
                    continue
                if (k, facet, part) not in self._launches:
                    self._launches[k, facet, part] = mesh.device.workspace(
                        own.size, kernel.team, kernel.scratch
                    )
                size, workspace = self._launches[k, facet, part]
                launch(
                    size,
                    *own,
                    schedule(cells, part),
                    workspace,
                    first_bad,
                    *sink,
                    tables[facet],
                    *arguments,
                )


class FiniteCheck:
    """Kernels lower `first_bad` to a cell whose tensor is not finite."""

    def __init__(self, mesh: Mesh, inputs: Inputs) -> None:
        self._mesh, self._inputs = mesh, inputs
        self.first_bad = mesh.device.full(1, INDEX_LIMIT, np.int32)

    def conclude(self) -> None:
        """Collective."""
        mesh, cell = self._mesh, self.first_bad.item()
        if mesh.comm.any(cell != INDEX_LIMIT):
            place = next(
                filter(None, mesh.comm.allgather(cell != INDEX_LIMIT and describe(mesh, cell)))
            )
            cause = self._inputs.fault(mesh) or (
                "Look for a division by zero, an overflow, or a root or logarithm of a negative "
                "number."
            )
            raise FormError(f"The form is not finite in {place}. {cause}")
