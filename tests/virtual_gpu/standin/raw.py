"""RawModule and RawKernel, with CuPy's rules for passing arguments."""

import operator
import struct

import numpy as np

from .. import accounting, real
from ..emulator import load_kernels
from .array import ndarray
from .signatures import like

_PYTHON_SCALARS = {bool: np.bool_, int: np.int64, float: np.float64, complex: np.complex128}
_pack_array = struct.Struct("QQ").pack


class CUDADriverError(RuntimeError):
    pass


class RawModule:
    """Compiles on first use, as CuPy's does: with NVRTC as a check, and for the emulator."""

    def __init__(self, code=None, *, options=(), backend="nvrtc"):
        if not isinstance(code, str) or not isinstance(options, tuple):
            raise TypeError("`code` must be a str and `options` a tuple")
        if backend != "nvrtc":
            raise NotImplementedError("the stand-in compiles only with NVRTC")
        self.code, self.options, self.backend = code, options, backend

    @like(real.cupy.RawModule.compile)
    def compile(self, log_stream=None):
        load_kernels(self.code, self.options)

    def get_function(self, name):
        kernel = RawKernel(self.code, name, self.options)
        kernel.compile()
        return kernel


class RawKernel:
    def __init__(self, code, name, options=()):
        self.code, self.name, self.options = code, name, options
        self._kernel = None

    def compile(self, log_stream=None):
        self._kernel = load_kernels(self.code, self.options).get(self.name)
        if self._kernel is None:
            raise CUDADriverError(f"CUDA_ERROR_NOT_FOUND: named symbol not found ({self.name})")

    def _compiled(self):
        if self._kernel is None:
            self.compile()
        return self._kernel

    num_regs = property(lambda self: self._compiled().resources.registers)
    shared_size_bytes = property(lambda self: self._compiled().resources.shared_bytes)
    local_size_bytes = property(lambda self: self._compiled().resources.stack_bytes)

    def __call__(self, grid, block, args, *, shared_mem=0, stream=None):
        kernel = self._compiled()
        if not all(isinstance(value, tuple) for value in (grid, block, args)):
            raise TypeError("grid, block and args must be tuples")
        if shared_mem:
            raise kernel.error("the emulator has no dynamic shared memory")
        if len(args) != len(kernel.parameters):
            raise kernel.error(f"takes {len(kernel.parameters)} arguments but got {len(args)}")
        packed = b"".join([_pack(kernel, i, value) for i, value in enumerate(args)])
        accounting.launched(self.name)
        kernel.launch(tuple(map(operator.index, grid)), tuple(map(operator.index, block)), packed)


def _pack(kernel, position, value):
    dtype, pointer = parameter = kernel.parameters[position]
    if isinstance(value, ndarray):
        host = value._host
        if not host.flags.c_contiguous:
            raise kernel.error(f"argument {position} is not contiguous, and CuPy ignores strides")
        if pointer and (dtype is None or host.dtype == dtype):
            value._memory.touch()
            return _pack_array(value._address(), host.nbytes)
        given = f"an array of {host.dtype}"
    elif value is None:
        if pointer:
            return _pack_array(0, 0)
        given = "None"
    else:
        if type(value) in _PYTHON_SCALARS:
            value = _PYTHON_SCALARS[type(value)](value)
        if not isinstance(value, (np.number, np.bool_)):
            raise TypeError(
                f"Unsupported type {type(value)} (argument {position} of {kernel.name})"
            )
        if not pointer and value.dtype == dtype:
            return value.tobytes().ljust(16, b"\0")
        given = f"a scalar that CuPy passes as {value.dtype}"
    raise kernel.error(f"argument {position} is declared {parameter} but got {given}")
