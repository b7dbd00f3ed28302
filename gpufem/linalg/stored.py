"""Operators that keep their entries, which a form's kernels add through a sink."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from gpufem.device import Array, constants
from gpufem.linalg.connectivity import unscheduled
from gpufem.linalg.operator import Operator, Unknowns


class Sink(NamedTuple):
    """A file in kernels/sinks, the definitions that it needs, and its arguments."""

    name: str
    prelude: str
    arguments: tuple[Any, ...]


# Launches the kernels for all cells into a sink, given the function that schedules them.
Fill = Callable[[Sink, Callable[..., Any]], None]


class StoredMatrix(Operator):
    def __init__(self, test: Unknowns, trial: Unknowns, symmetric: bool) -> None:
        super().__init__(test.layout, trial.layout, test == trial, symmetric)
        self.test, self.trial = test, trial
        self.halved = False  # whether it has room for symmetric matrices only

    @property
    @abstractmethod
    def arrays(self) -> tuple[Array, ...]:
        """Those that hold entries."""

    @abstractmethod
    def _sink(self) -> Sink: ...

    @abstractmethod
    def constrain(self, fixed_rows: Array, fixed_columns: Array) -> None:
        """Clear these rows and columns; a square matrix gets ones on their diagonal."""

    @property
    def cell_shape(self) -> dict[str, int]:
        (n, a), (m, b) = ((c.nodes.shape[1], block) for c, block in (self.test, self.trial))
        return {"N": n, "A": a, "M": m, "B": b}

    @property
    def cell_sink(self) -> Sink:
        """The sink that cells' kernels fill, less the buffer of reproducible mode."""
        return Sink("buffer", "", ()) if self.device.reproducible else self._sink()

    def fill(self, fill: Fill) -> None:
        """Replace the entries, in the same memory."""
        connectivity, sink = self.test.connectivity, self.cell_sink
        for array in self.arrays:
            self.device.kernels("vectors.cu")["clear"](array.size, array.size, array)
        if not self.device.reproducible:
            fill(sink, connectivity.schedule)
            return
        n, a, m, b = self.cell_shape.values()
        buffer = self.device.zeros(len(connectivity.nodes) * n * a * m * b)
        fill(sink._replace(arguments=(buffer,)), unscheduled)
        name, prelude, arguments = self._sink()
        prelude += constants(MIRRORED=self.symmetric, **self.cell_shape)
        prelude += f'#include "cell.cuh"\n#include "sinks/{name}.cuh"'
        add_rows, rows = (
            self.device.kernels("ordered_matrix.cu", prelude)["add_rows"],
            self.rows.local,
        )
        add_rows(rows * m, rows, *connectivity.ordered_uses, buffer, *arguments)
