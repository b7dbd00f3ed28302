"""The one virtual device, its stream and its memory pool."""

import time

from .. import accounting

# Two multiprocessors keep grids that are sized from the device small.
_ATTRIBUTES = {
    "MultiProcessorCount": 2,
    "WarpSize": 32,
    "MaxThreadsPerBlock": 1024,
    "MaxThreadsPerMultiProcessor": 2048,
    "MaxSharedMemoryPerBlock": 48 * 1024,
    "MaxRegistersPerBlock": 65536,
}


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA runtime error {status}")
        self.status = status


def set_device(device):
    if device != 0:
        raise CUDARuntimeError(101)  # cudaErrorInvalidDevice


def synchronize():
    accounting.synchronise()


def properties(device):
    set_device(device)
    return {
        "name": b"Virtual GPU",
        "major": 8,
        "minor": 0,
        "totalGlobalMem": accounting.memory_info()[1],
        "multiProcessorCount": _ATTRIBUTES["MultiProcessorCount"],
        "warpSize": _ATTRIBUTES["WarpSize"],
        "maxThreadsPerBlock": _ATTRIBUTES["MaxThreadsPerBlock"],
        "maxThreadsPerMultiProcessor": _ATTRIBUTES["MaxThreadsPerMultiProcessor"],
        "sharedMemPerBlock": _ATTRIBUTES["MaxSharedMemoryPerBlock"],
        "regsPerBlock": _ATTRIBUTES["MaxRegistersPerBlock"],
    }


class Device:
    compute_capability = "80"
    attributes = property(lambda self: dict(_ATTRIBUTES))
    mem_info = property(lambda self: accounting.memory_info())
    synchronize = staticmethod(synchronize)

    def __init__(self, device=None):
        self.id = 0 if device is None else int(device)

    def use(self):
        set_device(self.id)
        return self

    __enter__ = use

    def __exit__(self, *error):
        pass

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __hash__(self):
        return self.id


class NullStream:
    ptr = 0
    synchronize = staticmethod(synchronize)


class Event:
    recorded, reached = None, False

    def record(self, stream=None):
        self.recorded = time.perf_counter()

    def synchronize(self):
        synchronize()
        self.reached = True


def elapsed_time(start_event, end_event):
    if not end_event.reached:
        raise CUDARuntimeError(600)  # cudaErrorNotReady
    return 1e3 * (end_event.recorded - start_event.recorded)


ranges = []  # the names that were pushed, with None for each pop


def push_range(message, id_color=-1):
    ranges.append(message)


def pop_range():
    ranges.append(None)


class MemoryPool:
    def free_all_blocks(self, stream=None):
        pass

    def free_bytes(self):
        return 0
