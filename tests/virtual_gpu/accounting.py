"""Counts device work, tracks what is still unsynchronised, and limits memory."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass(eq=False)
class Counts:
    """What the host has asked of the device."""

    launches: Counter = field(default_factory=Counter)  # raw kernels, by name
    operations: int = 0  # array operations other than views and transfers
    allocations: int = 0
    synchronisations: int = 0  # includes those that downloads and functions like `unique` imply
    uploads: list = field(default_factory=list)  # the element count of each transfer
    downloads: list = field(default_factory=list)


@dataclass(eq=False)
class Budget:
    limit: int
    used: int = 0
    peak: int = 0


class OutOfMemoryError(MemoryError):
    """Stands in for `cupy.cuda.memory.OutOfMemoryError`."""

    def __init__(self, size, total, limit=0):
        super().__init__(size, total, limit)

    def __str__(self):
        return "Out of memory allocating {:,} bytes (allocated so far: {:,} bytes).".format(
            *self.args
        )


counters = Counts()
_listeners = [counters]
_budgets = []
_late_downloads = []


@contextmanager
def _active(items, item):
    items.append(item)
    try:
        yield item
    finally:
        items.remove(item)


def counting():
    """A context manager that gives the `Counts` of the work inside it."""
    return _active(_listeners, Counts())


def memory_limit(limit):
    """A context manager within which new, live device arrays may total `limit` bytes."""
    return _active(_budgets, Budget(limit))


def memory_info():
    """(free, total) bytes."""
    default = (16 << 30, 16 << 30)
    return min(((b.limit - b.used, b.limit) for b in _budgets), default=default)


def reserve(nbytes):
    """Raise if `nbytes` more would not fit."""
    free, total = memory_info()
    if nbytes > free:
        raise OutOfMemoryError(nbytes, total - free, total)


class Allocation:
    """Device memory, shared by an array and its views, and held by the NumPy array `owner`."""

    __slots__ = ("_budgets", "_busy_at", "owner")

    def __init__(self, owner):
        self.owner, self._busy_at, self._budgets = owner, -1, ()
        if _budgets:
            reserve(owner.nbytes)
            self._budgets = tuple(_budgets)
            for budget in _budgets:
                budget.used += owner.nbytes
                budget.peak = max(budget.peak, budget.used)
        for counts in _listeners:
            counts.allocations += 1

    def __del__(self):
        for budget in self._budgets:
            budget.used -= self.owner.nbytes

    def touch(self):
        self._busy_at = counters.synchronisations

    @property
    def busy(self):
        """Whether device work has touched this since the last synchronisation."""
        return self._busy_at == counters.synchronisations


def launched(name):
    for counts in _listeners:
        counts.launches[name] += 1


def operated(arrays):
    for counts in _listeners:
        counts.operations += 1
    for array in arrays:
        array._memory.touch()


def uploaded(size):
    for counts in _listeners:
        counts.uploads.append(size)


def downloaded(size):
    for counts in _listeners:
        counts.downloads.append(size)


def download_later(out, values):
    """Deliver a non-blocking copy only at the next synchronisation."""
    _late_downloads.append((out, values))


def synchronise(times=1):
    for counts in _listeners:
        counts.synchronisations += times
    while _late_downloads:
        out, values = _late_downloads.pop(0)
        out[...] = values
