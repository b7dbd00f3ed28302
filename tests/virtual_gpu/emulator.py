"""Load CUDA text into the SIMT emulator and launch its kernels within CUDA's limits."""

import ctypes
import functools
import re
import struct
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from .build import build_module, runtime, shared_arrays
from .errors import EmulatorError
from .nvrtc import compile_cuda

MAX_THREADS = 1024
MAX_BLOCK = (1024, 1024, 64)
MAX_GRID = (2**31 - 1, 65535, 65535)
MAX_REGISTERS = 65536
MAX_SHARED_BYTES = 48 * 1024
MAX_PARAMETER_BYTES = 4096
MAX_STACK_BYTES = 512 * 1024


def seed(n):
    """Restart the sequence that orders blocks and threads. It begins at seed 0."""
    runtime().vg_seed(n)


class Parameter(NamedTuple):
    dtype: np.dtype | None  # None for void
    pointer: bool

    def __str__(self):
        return f"{'void' if self.dtype is None else self.dtype}{'*' * self.pointer}"


class _SharedArray(ctypes.Structure):
    _fields_ = (("offset", ctypes.c_int64), ("bytes", ctypes.c_int64), ("name", ctypes.c_char_p))


class _Module(ctypes.Structure):
    _fields_ = (
        ("range", ctypes.c_uint64 * 2),
        ("arrays", ctypes.POINTER(_SharedArray)),
        ("count", ctypes.c_int64),
    )


def _guess_names(source):
    """The names that follow `__global__`, or a macro that stands for it."""
    markers = "|".join(["__global__", *re.findall(r"#define (\w+) .*__global__", source)])
    code = re.sub(r"(#define |//).*", "", source)
    qualifiers = r"(?:void\s+|__launch_bounds__\s*\(.*?\)\s+)*"
    return set(re.findall(rf"\b(?:{markers})\s+{qualifiers}(\w+)\s*\(", code))


@functools.cache
def load_kernels(source, options):
    """Compile with NVRTC and with g++, and return `{name: Kernel}`."""
    runtime()
    # Only NVRTC knows the kernels' names for sure, but a guess lets g++ run beside it.
    guess = _guess_names(source)
    with ThreadPoolExecutor(1) as pool:
        if guess:
            pool.submit(build_module, source, options, guess)
        report = compile_cuda(source, options)
    names = [name for name in report if not name.startswith("_Z")]
    path = build_module(source, options, names)
    library, arrays = ctypes.CDLL(path), shared_arrays(path)
    return {name: Kernel(name, report[name], library, arrays) for name in names}


class Kernel:
    """One `extern "C" __global__` function."""

    def __init__(self, name, resources, library, arrays):
        self.name, self.resources = name, resources
        description = (ctypes.c_uint64 * 4).in_dll(library, f"vg_kernel_{name}")
        table = ctypes.string_at(description[2], 4 * description[3])
        self.parameters = [self._parameter(*row) for row in struct.iter_unpack("cb?x", table)]

        rows = [(offset, size, label.encode()) for offset, size, label in arrays]
        self._module = _Module(arrays=(_SharedArray * len(rows))(*rows), count=len(rows))
        runtime().vg_locate(description, ctypes.byref(self._module))
        self._addresses = ctypes.addressof(description), ctypes.addressof(self._module)
        self._headers = {}

    def _parameter(self, kind, size, pointer):
        if kind == b"?":
            raise self.error("the emulator takes only scalars and pointers to them as parameters")
        return Parameter(None if kind == b"V" else np.dtype(f"{kind.decode()}{size}"), pointer)

    def error(self, what):
        return EmulatorError(f"kernel {self.name}: {what}")

    def launch(self, grid, block, arguments):
        """Run to completion. `arguments` holds a packed `vg_argument` for each parameter."""
        header = self._headers.get((grid, block))
        if header is None:
            shape = self._checked_shape(grid, block)
            header = self._headers[grid, block] = struct.pack("2Q6I", *self._addresses, *shape)
        fault = runtime().vg_launch(header + arguments)
        if fault:
            raise self.error(fault.decode())

    def _checked_shape(self, grid, block):
        shape = []
        for label, given, limits in (("grid", grid, MAX_GRID), ("block", block, MAX_BLOCK)):
            sizes = (*given, 1, 1)[:3]
            if not 1 <= len(given) <= 3 or not all(
                1 <= size <= limit for size, limit in zip(sizes, limits, strict=True)
            ):
                raise self.error(f"launch limit: {label} {given} is not from 1 to {limits}")
            shape += sizes

        threads = shape[3] * shape[4] * shape[5]
        used = self.resources
        parameter_bytes = 0
        for dtype, pointer in self.parameters:
            size = 8 if pointer else dtype.itemsize
            parameter_bytes = _round_up(parameter_bytes, size) + size
        # Registers are granted to whole warps, eight to a thread at a time.
        registers = _round_up(used.registers, 8) * _round_up(threads, 32)
        for what, amount, limit in (
            ("threads in a block", threads, MAX_THREADS),
            ("threads under __launch_bounds__", threads, used.max_threads or MAX_THREADS),
            ("registers in a block", registers, MAX_REGISTERS),
            ("bytes of shared memory", used.shared_bytes, MAX_SHARED_BYTES),
            ("bytes of parameters", parameter_bytes, MAX_PARAMETER_BYTES),
            ("bytes of local memory", used.stack_bytes, MAX_STACK_BYTES),
        ):
            if amount > limit:
                raise self.error(f"launch limit: {amount} {what}, but at most {limit} are allowed")
        return shape


def _round_up(n, step):
    return -(-n // step) * step
