"""Evaluate a user's value at the nodes of a space."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import ufl

from gpufem.compiler import analyse_expression
from gpufem.device import Array, to_numpy
from gpufem.errors import FormError
from gpufem.fem.constant import Constant
from gpufem.fem.field import Field
from gpufem.fem.program import Inputs, Program, check_terminals
from gpufem.fem.space import FunctionSpace
from gpufem.linalg import CellSet, unscheduled
from gpufem.mesh import node_coordinates


class Interpolant:
    """A value at some owned nodes, or at all of them. It follows what the value is made of."""

    def __init__(self, space: FunctionSpace, value: Any, nodes: Array | None = None) -> None:
        self._space, self._device = space, space.mesh.device
        self._nodes = slice(space.layout.owned) if nodes is None else nodes
        self._shape = space.layout.owned if nodes is None else len(nodes), space.basis.block
        self.always_zero = False
        if self._device.holds(value) and value.size <= space.basis.block:
            value = to_numpy(value)
        if callable(value) and not isinstance(value, ufl.classes.Expr | ufl.Form):
            self.unchecked = self._from_callable(value)
        elif isinstance(value, Constant) or _is_numbers(value):
            self.unchecked = self._from_numbers(value)
        else:
            self.unchecked = self._from_expression(value)

    def evaluate(self) -> Array:
        """The present values, one row for each node. Collective."""
        values, mesh = self.unchecked(), self._space.mesh
        bad = ~self._device.xp.isfinite(values).all(axis=1)
        if mesh.comm.any(bad.any()):
            places = to_numpy(node_coordinates(mesh, self._space.numbering, self._nodes)[bad][:1])
            place = next(filter(None, mesh.comm.allgather(places.tolist())))[0]
            raise FormError(f"The value is NaN or infinite at the node {place}.")
        return values

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self._space.value_shape:
            raise FormError(
                f"The value has the shape {shape}, but the space's is {self._space.value_shape}."
            )

    def _from_numbers(self, value: Any) -> Callable[[], Array]:
        constant = value if isinstance(value, Constant) else Constant(self._space.mesh, value)
        if constant is value or constant.ufl_shape:  # a plain number serves for all components
            self._check_shape(constant.ufl_shape)
        self.always_zero = constant is not value and not constant.value.any()

        def evaluate() -> Array:
            values = self._device.empty(self._shape)
            for k, number in enumerate(
                np.broadcast_to(constant.value.ravel(), self._shape[1]).tolist()
            ):
                values[:, k].fill(number)
            return values

        return evaluate

    def _from_callable(self, function: Callable[[np.ndarray], Any]) -> Callable[[], Array]:
        space, device = self._space, self._device
        x = to_numpy(node_coordinates(space.mesh, space.numbering, self._nodes)).T
        last: list[Any] = [None, None]  # on the host and on the device

        def evaluate() -> Array:
            with space.mesh.comm.together():
                values = np.empty(self._shape, device.real)
                if len(values):
                    values.T[...] = _broadcast(function(x.copy()), space.value_shape, len(values))
            if not np.array_equal(values, last[0]):  # an unchanged value moves nothing
                last[:] = values, device.asarray(values)
            return last[1]

        return evaluate

    def _from_expression(self, value: Any) -> Callable[[], Array]:
        space, device, mesh = self._space, self._device, self._space.mesh
        expression = _as_expression(value)
        self._check_shape(expression.ufl_shape)
        check_terminals(expression, mesh)
        if isinstance(expression, Field) and expression.space.unknowns == space.unknowns:
            return lambda: expression.array.reshape(-1, self._shape[1])[self._nodes]
        integral, numbering = analyse_expression(expression, mesh, space.basis), space.numbering
        cells = mesh.all_cells
        if not isinstance(self._nodes, slice):
            cells = CellSet(
                device, mesh.interior_cells, device.xp.unique(numbering.first_cell[self._nodes])
            )
        program, inputs = (
            Program(mesh, [integral], [{0: cells}], "values", "values"),
            Inputs([integral]),
        )

        def evaluate() -> Array:
            values = device.empty((space.layout.local, self._shape[1]))
            inputs.read()
            for part in (0, 1):
                program.run(
                    part, (numbering.nodes, numbering.first_cell, values), unscheduled, inputs
                )
            return values[self._nodes]

        return evaluate


def _is_numbers(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_numbers, value))
    return isinstance(value, Real | np.ndarray | np.bool_)


def _as_expression(value: Any) -> Any:
    try:
        expression = ufl.as_tensor(value) if isinstance(value, tuple | list) else value
    except (ValueError, TypeError, AttributeError):
        expression = None
    if not isinstance(expression, ufl.classes.Expr):
        raise FormError(
            f"A {type(value).__name__} is not a value. Give a number, a tuple, a Constant, a "
            "Function, a UFL expression, or a callable on x."
        )
    if isinstance(expression, ufl.classes.Condition):
        raise FormError("A comparison is not a value; write ufl.conditional(comparison, 1, 0).")
    if expression.ufl_free_indices or ufl.algorithms.extract_arguments(expression):
        raise FormError("A value may hold neither test or trial functions, nor free indices.")
    return expression


def _broadcast(result: Any, shape: tuple[int, ...], count: int) -> np.ndarray:
    """A callable's result as one row for each component; each may be a single number."""
    if not isinstance(result, tuple | list):
        result = to_numpy(result)
    if shape and (isinstance(result, tuple | list) or result.ndim > 0) and len(result) == shape[0]:
        return np.concatenate([_broadcast(row, shape[1:], count) for row in result])
    try:
        array = np.asarray(result)
    except ValueError:
        array = np.empty(len(result), object)
    if shape or array.dtype.kind not in "fiub" or array.shape not in ((), (count,), (1, count)):
        raise FormError(
            f"The callable must give real numbers of the shape {(*shape, count)}, the last axis "
            f"running over the columns of x, but gave {array.dtype} of the shape {array.shape}."
        )
    return np.broadcast_to(array, (1, count))
