"""Move prescribed values to the right-hand side, as clearing their columns of A requires.

`assemble(L, bcs)` cannot do that, since it does not know the bilinear form. So its result is
marked, and `solve(A, x, b)` lifts a marked vector. Any other b is taken as it is.
"""

from weakref import WeakKeyDictionary, WeakValueDictionary

from gpufem.device import Array
from gpufem.fem.form import CompiledForm
from gpufem.fem.operators import fill, new_operator
from gpufem.linalg import Operator

_unlifted: WeakValueDictionary[int, Array] = WeakValueDictionary()
# For each operator with conditions, the same one without them.
_unconstrained: WeakKeyDictionary[Operator, Operator] = WeakKeyDictionary()


def mark(vector: Array, unlifted: bool) -> None:
    if unlifted:
        _unlifted[id(vector)] = vector
    else:
        _unlifted.pop(id(vector), None)


def remember(operator: Operator, form: CompiledForm) -> None:
    """Keep what lifting needs of an operator that has just been assembled."""
    if operator.fixed is None:
        _unconstrained.pop(operator, None)
        return
    if operator not in _unconstrained:
        _unconstrained[operator] = new_operator(form, "matrix-free")
    fill(_unconstrained[operator], form)


def lifted(operator: Operator, b: Array) -> Array:
    """The right-hand side that goes with the operator's symmetric elimination. Collective."""
    transposed = operator.T in _unconstrained
    original = operator.T if transposed else operator
    if _unlifted.get(id(b)) is not b or original not in _unconstrained:
        return b
    xp, size = operator.device.xp, operator.rows.size
    fixed = operator.fixed[:size]  # type: ignore[index]
    prescribed, raw = xp.where(fixed, b, 0), _unconstrained[original]
    return xp.where(fixed, b, b - (raw.rmatvec if transposed else raw.matvec)(prescribed))
