"""Run the installed cupyx's own Krylov solvers on the stand-in."""

import builtins
import ctypes
import functools
from pathlib import Path
from types import ModuleType
from types import SimpleNamespace as Namespace

import numpy as np
from scipy.sparse.linalg import spsolve_triangular

from .. import accounting, real
from .array import computed, ndarray
from .ufuncs import apply

_PACKAGE = "cupyx.scipy.sparse.linalg"
_EXPORTS = {
    "_interface": ("LinearOperator", "aslinearoperator"),
    "_iterative": ("cg", "gmres", "cgs", "bicgstab"),
    "_solve": ("minres", "SuperLU"),
}
_OP_N, _OP_C = 0, 2
_CUDA = Namespace(is_hip=False)


def _nrm2(x, out=None):
    return apply(lambda v, out=None: np.sqrt(np.vdot(v, v).real, out=out), (x,), out)


def _gemv(dtype, handle, op, m, n, alpha, a, lda, x, incx, beta, y, incy):
    """cuBLAS's y = alpha op(A) x + beta y, on addresses, for the unit strides that gmres uses."""

    def at(address, size):
        memory = (ctypes.c_char * (size * np.dtype(dtype).itemsize)).from_address(address)
        return np.frombuffer(memory, dtype)

    matrix = at(a, lda * n).reshape(n, lda).T[:m]
    matrix = matrix if op == _OP_N else matrix.conj().T
    result, (beta,) = at(y, len(matrix)), at(beta, 1)
    with np.errstate(all="ignore"):
        product = at(alpha, 1) * (matrix @ at(x, matrix.shape[1]))
        result[:] = product + beta * result if beta else product
    accounting.operated(())


def _spsm(a, b, lower, transa):
    """cuSPARSE's triangular solve."""
    matrix = a._scipy() if transa == "N" else a._scipy().T.tocsr()
    return computed(spsolve_triangular(matrix, b._host, lower == (transa == "N")), [b])


def _private_imports(cupy):
    """What the solvers' files import from CuPy's internals, which the product may not."""
    dtypes = {"s": "f", "d": "d", "c": "F", "z": "D"}
    gemvs = {f"{letter}gemv": functools.partial(_gemv, char) for letter, char in dtypes.items()}
    cublas = Namespace(CUBLAS_OP_N=_OP_N, CUBLAS_OP_C=_OP_C, **gemvs)
    return {
        "cupy": Namespace(cublas=Namespace(dotc=cupy.vdot, nrm2=_nrm2)),
        "cupy._core": Namespace(core=Namespace(ndarray=ndarray), _dtype=None),
        "cupy.cuda": Namespace(device=Namespace(get_cublas_handle=lambda: 0), runtime=_CUDA),
        "cupy.linalg": Namespace(_util=None),
        "cupy_backends.cuda.libs": Namespace(cublas=cublas, cusparse=None),
        "cupyx": Namespace(cusparse=Namespace(check_availability=lambda name: True, spsm=_spsm)),
        # Denying that a matrix is CSR sends its products through `dot`, not cuSPARSE.
        "cupyx.scipy.sparse": Namespace(_csr=Namespace(_is_csr=lambda matrix: False)),
        _PACKAGE: Namespace(),
    }


def load_solvers(modules):
    """Execute cupyx's files with their imports led to `modules`; return their public names."""
    private = _private_imports(modules["cupy"])

    def redirected(name, globals=None, locals=None, fromlist=(), level=0):
        if not name.startswith("cupy"):
            return builtins.__import__(name, globals, locals, fromlist, level)
        return private[name] if fromlist and name in private else modules[name]

    def execute(name):
        path = Path(real.cupyx.__file__).parents[1].joinpath(*name.split(".")).with_suffix(".py")
        module = private[name] = ModuleType(name)
        module.__builtins__ = {**vars(builtins), "__import__": redirected}
        exec(compile(path.read_text(), path, "exec"), vars(module))
        package, _, leaf = name.rpartition(".")
        setattr(private[package], leaf, module)
        return module

    execute("cupyx.scipy.sparse._util")
    exported = {}
    for file, names in _EXPORTS.items():
        members = vars(execute(f"{_PACKAGE}.{file}"))
        exported |= {name: members[name] for name in names if name in members}
    return exported
