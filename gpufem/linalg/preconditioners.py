"""Approximate inverses, applied as z = M r to owned values."""

from abc import ABC, abstractmethod

from gpufem.device import Array, constants
from gpufem.errors import ConvergenceError
from gpufem.linalg.operator import Operator


class Preconditioner(ABC):
    scaling: Array | None = None  # its entries, if it is diagonal: CG then fuses it

    @abstractmethod
    def apply(self, r: Array, z: Array) -> None: ...


class Diagonal(Preconditioner):
    def __init__(self, operator: Operator, scaling: Array) -> None:
        self.scaling, self._size = scaling, len(scaling)
        self._multiply = operator.device.kernels("vectors.cu")["multiply"]

    def apply(self, r: Array, z: Array) -> None:
        self._multiply(self._size, self._size, self.scaling, r, z)


class BlockJacobi(Preconditioner):
    """The inverse of the coupling among each node's components."""

    def __init__(self, operator: Operator, definite: bool) -> None:
        self._kernels = operator.device.kernels("blocks.cu", constants(B=operator.rows.block))
        self._inverses, self._nodes = operator.diagonal_blocks(), operator.rows.owned
        self._kernels["invert_blocks"](self._nodes, self._nodes, self._inverses)
        _check_inverses(operator, self._inverses, "singular blocks")

    def apply(self, r: Array, z: Array) -> None:
        self._kernels["multiply_blocks"](self._nodes, self._nodes, False, self._inverses, r, z)


def identity(operator: Operator, definite: bool) -> Preconditioner:
    return Diagonal(operator, operator.device.full(operator.rows.size, 1))


def jacobi(operator: Operator, definite: bool) -> Preconditioner:
    """With `definite`, as MINRES needs, signs are dropped."""
    inverses = operator.diagonal()
    invert = operator.device.kernels("blocks.cu", constants(B=1))["invert_blocks"]
    invert(len(inverses), len(inverses), inverses)
    _check_inverses(operator, inverses, "zeros")
    return Diagonal(operator, abs(inverses) if definite else inverses)


def _check_inverses(operator: Operator, inverses: Array, what: str) -> None:
    if operator.rows.comm.any(not operator.device.xp.isfinite(inverses).all()):
        raise ConvergenceError(
            f"The matrix has {what} on its diagonal, which Jacobi cannot invert. If the form or "
            "a coefficient vanishes on part of the mesh, the system is singular: give those "
            "unknowns a condition. Otherwise use solver='direct' or preconditioner='none'."
        )


PRECONDITIONERS = {"none": identity, "jacobi": jacobi, "block-jacobi": BlockJacobi}
