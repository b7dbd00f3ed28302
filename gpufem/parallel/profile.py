"""The context in which users profile their scripts."""

from collections.abc import Iterator
from contextlib import contextmanager

from gpufem.device import current_device
from gpufem.device.timing import Timing, active
from gpufem.parallel.world import communicator


@contextmanager
def timing(table: bool = True) -> Iterator[Timing]:
    """Time the work inside by phase and kernel; rank 0 prints its own table at the end.

    Phases are NVTX ranges too. Without `table` they are only that, and nothing waits for the GPU.
    """
    comm = communicator()
    active.append(record := Timing(current_device(comm.placement), table))
    try:
        with record.phase("all"):
            yield record
    finally:
        active.remove(record)
        if table and comm.rank == 0:
            print(record)
