"""What a functional is differentiated by: Constants and Functions, as parts of one host vector."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpufem.device import Array, to_numpy
from gpufem.errors import Error, FormError
from gpufem.fem import Constant, Function, assemble
from gpufem.fem.calculus import derivative, whole_of
from gpufem.parallel import global_places
from gpufem.solvers.constraints import Vectors

Values = Callable[[], Array]  # gives the prescribed values


def control_for(variable: Any, state: Function) -> "ConstantControl | FunctionControl":
    if isinstance(variable, Constant):
        return ConstantControl(variable, state)
    if not isinstance(variable, Function) or whole_of(variable):
        raise Error(f"A control is a Constant or a whole Function, not {variable!r}.")
    if variable.space.mesh is not state.space.mesh:
        raise Error(f"The control {variable.name!r} lives on another mesh than the problem.")
    return FunctionControl(variable)


class ConstantControl:
    """All its methods are collective. Gradients are in the form of `zero()`, until `gathered`."""

    acts = False  # whether a form or a condition has been seen to hold it

    def __init__(self, variable: Constant, state: Function) -> None:
        self.variable, self.size, self._vectors = (
            variable,
            variable.value.size,
            Vectors(state.space),
        )
        self.direction = Constant(state.space.mesh, 0 * variable.value)
        self._units = np.eye(self.size).reshape(-1, *variable.ufl_shape)

    def read(self) -> np.ndarray:
        return self.variable.value.ravel()

    def write(self, values: np.ndarray, target: Constant) -> None:
        target.value = values.reshape(target.ufl_shape)

    def zero(self) -> np.ndarray:
        return np.zeros(self.size)

    def gathered(self, gradient: np.ndarray) -> np.ndarray:
        return gradient

    def gradient_of(self, functional: Any) -> Callable[[], Array]:
        form = derivative(functional, self.variable, self.direction)
        self.acts |= form is not None

        def along(unit: np.ndarray) -> float:
            self.direction.value = unit
            return assemble(form)

        return self.zero if form is None else lambda: np.array([*map(along, self._units)])

    def pushed(self, values: Values) -> Array:
        """The prescribed values' derivative along `direction`."""
        rows = zip(self.direction.value.flat, self._differences(values), strict=True)
        return sum(float(share) * column for share, column in rows)

    def pulled(self, values: Values, weights: Array) -> Array:
        """The gradient of the prescribed values' weighted sum."""
        return np.array(
            [self._vectors.dot(column, weights) for column in self._differences(values)]
        )

    def _differences(self, values: Values) -> list[Array]:
        """Central ones, since a condition may be any callable."""
        centre, middle, columns = self.variable.value, None if self.acts else values(), []
        share = float(np.finfo(self._vectors.device.real).eps) ** (1 / 3)
        try:
            for unit, entry in zip(self._units, centre.flat, strict=True):
                width, ends = share * (abs(float(entry)) or 1), []
                for sign in (1, -1):
                    self.variable.value = centre + sign * width * unit
                    ends.append(values())
                columns.append((ends[0] - ends[1]) / (2 * width))
                self.acts = self.acts or self._vectors.norm(ends[0] - middle) > 0
        finally:
            self.variable.value = centre
        return columns


class FunctionControl:
    """The same for a Function. Its unknowns come in an order that no partition changes."""

    acts = False

    def __init__(self, variable: Function) -> None:
        space, self._device = variable.space, variable.space.mesh.device
        self.variable, self.size, self.direction = variable, space.dim, Function(space)
        self._comm = space.mesh.comm
        self._places = global_places(self._comm, to_numpy(space.unknowns.keys()))

    def read(self) -> np.ndarray:
        return self.gathered(self.variable.array)

    def write(self, values: np.ndarray, target: Function) -> None:
        target.array = self._device.asarray(values[self._places])

    def zero(self) -> Array:
        return self._device.zeros(len(self._places))

    def gathered(self, gradient: Array) -> np.ndarray:
        whole = np.zeros(self.size)
        whole[self._places] = to_numpy(gradient)
        return self._comm.reduce(whole)

    def gradient_of(self, functional: Any) -> Callable[[], Array]:
        form = derivative(functional, self.variable)
        self.acts |= form is not None
        return self.zero if form is None else lambda: assemble(form)

    def pushed(self, values: Values) -> Array:
        result, rows, sources = self._copies(values)
        result[rows] = self.direction.array[sources]
        return result

    def pulled(self, values: Values, weights: Array) -> Array:
        (_, rows, sources), result = self._copies(values), self.zero()
        self._device.xp.add.at(result, sources, weights[rows])
        return result

    def _copies(self, values: Values) -> tuple[Array, Array, Array]:
        """Zeros for all values; those that are copies of its unknowns; and of which. It shows by
        giving the unknowns their own numbers, and is confirmed by giving them noise."""
        f, xp, size = self.variable, self._device.xp, len(self._places)
        kept, noise = f.array.copy(), f.space.unknowns.noise()[:size]
        refusal = (
            f"A Dirichlet value may be the control {f.name!r} itself, in the element of the "
            "condition's space, but no expression of it. Impose that with gpufem.nitsche."
        )
        try:
            f.array = xp.arange(2, size + 2)
            numbered, f.array = values(), noise
            noisy = values()
        except FormError:
            raise Error(refusal) from None
        finally:
            f.array = kept
        rows = xp.flatnonzero(numbered != noisy)
        sources = xp.clip(xp.rint(numbered[rows]) - 2, 0, max(size - 1, 0)).astype(np.int64)
        slack = 1e3 * float(np.finfo(noise.dtype).eps)
        if self._comm.any(
            len(rows) and (not size or (abs(noisy[rows] - noise[sources]) > slack).any())
        ):
            raise Error(refusal)
        self.acts = self.acts or self._comm.any(len(rows))
        return 0 * noisy, rows, sources
