"""What the symbols of a pointwise graph stand for.

`side` is 0 or 1 for the "+" and "-" cells of an interior facet, 0 elsewhere, and None until known.
"""

from typing import NamedTuple

COORDINATES, TEST, TRIAL = "x", "v", "u"  # the other fields are coefficients: w0, w1, ...


class Term(NamedTuple):
    """A component of a field, differentiated `derivative[k]` times along reference axis k."""

    field: str
    component: int
    derivative: tuple[int, ...]
    side: int | None = 0


class Number(NamedTuple):
    """One that kernels get by value: of a constant (c0, c1, ...) or of a field's global numbers."""

    source: str
    component: int


class Reference(NamedTuple):
    """A component of a geometric quantity that the kernel works out, by its UFL name."""

    quantity: str
    component: tuple[int, ...]
    side: int | None = 0


WEIGHT = Reference("QuadratureWeight", ())
