"""Move prescribed values to the right-hand side, as clearing their columns of A requires.

`assemble(L, bcs)` cannot do that, since it does not know the bilinear form. So its result is
marked, and `solve(A, x, b)` lifts a marked vector. Any other b is taken as it is.
"""

from weakref import WeakValueDictionary

from gpufem.device import Array
from gpufem.errors import Error
from gpufem.linalg import Operator

_unlifted: WeakValueDictionary[int, Array] = WeakValueDictionary()


def mark(vector: Array, unlifted: bool) -> None:
    if unlifted:
        _unlifted[id(vector)] = vector
    else:
        _unlifted.pop(id(vector), None)


def lifted(operator: Operator, b: Array) -> Array:
    """The right-hand side that goes with the operator's symmetric elimination. Collective."""
    if _unlifted.get(id(b)) is not b:
        return b
    if operator.origin is None:
        raise Error(
            "b holds prescribed values, whose effect on the other rows needs the bilinear form. "
            "For an operator that is composed of others, get b from assemble(a == L, bcs)."
        )
    if operator.fixed is None:
        raise Error("b was assembled with conditions, and A without. Give both the same bcs.")
    xp, fixed = operator.device.xp, operator.fixed[: operator.rows.size]
    unconstrained = operator.origin._replace(masks=None).assemble("matrix-free")
    return xp.where(fixed, b, b - unconstrained @ xp.where(fixed, b, 0))
