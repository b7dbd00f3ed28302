"""A form made ready for its mesh: its integrals, their cells, and the programs that run them."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from gpufem.compiler import Variant, analyse_form
from gpufem.device import Array
from gpufem.errors import FormError
from gpufem.fem.program import FiniteCheck, Inputs, Operand, Program, check_terminals
from gpufem.fem.space import FunctionSpace
from gpufem.linalg import Sink, StoredMatrix, unscheduled
from gpufem.mesh import Mesh, cell_sets
from gpufem.parallel import Sums


def compiled(form: Any) -> "CompiledForm":
    """Collective the first time; the form then remembers it."""
    if not isinstance(form, ufl.Form):
        hint = (
            " Multiply it by a measure, such as dx." if isinstance(form, ufl.classes.Expr) else ""
        )
        raise FormError(f"A UFL form is needed, not a {type(form).__name__}.{hint}")
    if "gpufem" not in form._cache:
        form._cache["gpufem"] = CompiledForm(form)
    return form._cache["gpufem"]


class CompiledForm:
    """All its methods are collective."""

    def __init__(self, form: Any) -> None:
        if form.empty():
            raise FormError(
                "The form has no integrals: all its terms have cancelled or dropped out."
            )
        self.mesh = mesh = form.integrals()[0].ufl_domain()
        if not isinstance(mesh, Mesh):
            raise FormError("The form must be written on a gpufem Mesh.")
        check_terminals(form, mesh)
        try:
            arguments = form.arguments()
        except ValueError as error:
            raise FormError(f"The form's test or trial functions do not agree: {error}") from None
        if [argument.number() for argument in arguments] not in ([], [0], [0, 1]):
            raise FormError(
                "A form takes one test function and, only beside it, one trial function."
            )
        self.spaces: list[FunctionSpace] = [argument.ufl_function_space() for argument in arguments]
        if not all(isinstance(space, FunctionSpace) for space in self.spaces):
            raise FormError("Test and trial functions must come from a gpufem FunctionSpace.")
        self.integrals = analyse_form(form)
        self._cells = [cell_sets(mesh, i.kind, i.subdomain) for i in self.integrals]
        self._programs: dict[tuple[str, ...], Program] = {}

    @property
    def rank(self) -> int:
        return len(self.spaces)

    @cached_property
    def symmetric(self) -> bool:
        test, trial = self.spaces
        return test.unknowns == trial.unknowns and all(
            i.integrand.symmetric for i in self.integrals
        )

    def inputs(self) -> Inputs:
        return Inputs(self.integrals)

    def program(self, variant: Variant, sink: str = "vector", prelude: str = "") -> Program:
        key = variant, sink, prelude
        if key not in self._programs:
            self._programs[key] = Program(self.mesh, self.integrals, self._cells, *key)
        return self._programs[key]

    def functional(self) -> float:
        mesh, device, inputs = self.mesh, self.mesh.device, self.inputs().read()
        by_cell, check = device.zeros(len(mesh.cells)), FiniteCheck(mesh, inputs)
        sink = device.xp.arange(len(mesh.cells), dtype=np.int32), by_cell
        for part in (0, 1):
            self.program("functional").run(
                part, sink, unscheduled, inputs, first_bad=check.first_bad
            )
        check.conclude()
        return Sums(mesh.comm, device).dot(mesh.owned_cells, by_cell, None)

    def add_to_vector(
        self,
        variant: Variant,
        vector: Array,
        inputs: Inputs,
        operand: Operand | None = None,
        parts: Iterable[int] = (0, 1),
    ) -> None:
        """Add a linear form, a diagonal or, with an operand, a product. A product is not checked
        for NaN, as that would stop the device at every iteration."""
        program, space = self.program(variant), self.spaces[variant == "transpose"]
        check = None if operand else FiniteCheck(self.mesh, inputs)

        def scatter(part: int, nodes: Array, target: Array, schedule: Callable[..., Any]) -> None:
            program.run(
                part, (nodes, target), schedule, inputs, operand, check.first_bad if check else None
            )

        space.numbering.add_into(vector, program.kernels[0].shape[1], parts, scatter)
        if check:
            check.conclude()

    def fill(self, matrix: StoredMatrix, inputs: Inputs) -> None:
        check = FiniteCheck(self.mesh, inputs)

        def fill(sink: Sink, schedule: Callable[..., Any]) -> None:
            program = self.program("matrix", sink.name, sink.prelude)
            for part in (0, 1):
                program.run(part, sink.arguments, schedule, inputs, first_bad=check.first_bad)

        matrix.fill(fill)
        check.conclude()
