"""What the symbols of a pointwise graph stand for."""

from typing import NamedTuple

COORDINATES, TEST, TRIAL = "x", "v", "u"  # the other fields are coefficients: w0, w1, ...


class Term(NamedTuple):
    """A component of a field, differentiated `derivative[k]` times along reference axis k."""

    field: str
    component: int
    derivative: tuple[int, ...]


class ConstantValue(NamedTuple):
    constant: int
    component: int


class Reference(NamedTuple):
    """A component of a quantity that the reference cell and the rule define, by its UFL name."""

    quantity: str
    component: tuple[int, ...]


WEIGHT = Reference("QuadratureWeight", ())
