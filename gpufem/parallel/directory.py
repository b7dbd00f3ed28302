"""Find the ranks that hold a global number, without any rank knowing them all."""

from collections.abc import Sequence

import numpy as np

from gpufem.parallel.comm import Comm


class Directory:
    """Each rank registers its distinct keys; key k is filed on rank k mod size. Collective."""

    def __init__(self, comm: Comm, keys: np.ndarray) -> None:
        self._comm = comm
        holders, filed = comm.route(keys % comm.size, keys)
        order = np.argsort(filed, kind="stable")
        self._keys, self._holders = filed[order], holders[order]

    def shared(self) -> np.ndarray:
        """This rank's keys that another rank holds too."""
        repeats = self._keys[1:] == self._keys[:-1]
        shared = np.zeros(len(self._keys), bool)
        shared[1:] |= repeats
        shared[:-1] |= repeats
        return self._comm.route(self._holders[shared], self._keys[shared])[1]

    def deliver(self, keys: np.ndarray, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        """Send row i of each array to every rank that holds `keys[i]`."""
        _, keys, *filed = self._comm.route(keys % self._comm.size, keys, *arrays)
        first = np.searchsorted(self._keys, keys, side="left")
        counts = np.searchsorted(self._keys, keys, side="right") - first
        rows = np.repeat(np.arange(len(keys)), counts)
        places = first[rows] + np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        return self._comm.route(self._holders[places], *(array[rows] for array in filed))[1:]
