"""Anderson's acceleration of a fixed-point iteration."""

import numpy as np

from gpufem.device import Array
from gpufem.solvers.constraints import Vectors

_LEAST_SINGULAR = 1e-12  # of the scaled Gram matrix; below, a direction only repeats others


class Anderson:
    """Mixes the last iterates so that the same mixture of their steps is least. Collective."""

    def __init__(self, vectors: Vectors, depth: int) -> None:
        self._vectors, self._depth = vectors, depth
        self.clear()

    def clear(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._changes: list[tuple[Array, Array]] = []  # of the step, and of where it leads
        self._gram = np.zeros((0, 0))

    def improved(self, x: Array, step: Array) -> Array:
        if not self._depth:
            return step
        dot, last, self._last = self._vectors.dot, self._last, (step, x + step)
        if last is None:
            return step
        if len(self._changes) == self._depth:
            self._changes, self._gram = self._changes[1:], self._gram[1:, 1:]
        self._changes.append((step - last[0], self._last[1] - last[1]))
        gram = self._gram = np.pad(self._gram, (0, 1))
        gram[-1] = gram[:, -1] = [dot(own, self._changes[-1][0]) for own, _ in self._changes]
        load = np.array([dot(own, step) for own, _ in self._changes])
        if not (np.isfinite(gram).all() and np.isfinite(load).all() and gram.diagonal().all()):
            self.clear()
            return step
        sizes = np.sqrt(gram.diagonal())
        weights = np.linalg.lstsq(gram / np.outer(sizes, sizes), load / sizes, _LEAST_SINGULAR)[0]
        for weight, (_, change) in zip((weights / sizes).tolist(), self._changes, strict=True):
            step = step - weight * change
        return step
