"""Make an operator in any storage, and fill it from a form."""

from typing import Any

from gpufem.compiler import POINTS
from gpufem.errors import FormError
from gpufem.fem.bordered import Bordered
from gpufem.fem.form import CompiledForm
from gpufem.fem.matrix_free import MatrixFree
from gpufem.linalg import CsrMatrix, EbeMatrix, SegmentMatrix, StoredMatrix

STORED: dict[str, Any] = {"csr": CsrMatrix, "ebe": EbeMatrix, "segment": SegmentMatrix}
STORAGES = (*STORED, "matrix-free")


def new_operator(form: CompiledForm, storage: str) -> Any:
    _check_storage(form, storage)
    core = None
    if all(space.basis.size for space in form.spaces):
        core = form.stored(STORED[storage]) if storage in STORED else MatrixFree(form)
    return Bordered(form, storage, core) if form.has_numbers else core


def _check_storage(form: CompiledForm, storage: str) -> None:
    if storage == "ebe" and form.kinds & {"interior_facet", POINTS}:
        raise FormError(
            "Element-by-element storage has no place for integrals over interior facets or points. "
            "Use storage='csr', 'segment' or 'matrix-free'."
        )


def check_refill(A: Any, form: CompiledForm, storage: str) -> None:
    if not isinstance(A, StoredMatrix | MatrixFree | Bordered):
        raise FormError(f"out must be an operator that assemble returned, not {A!r}.")
    if [A.test, A.trial] != [space.unknowns for space in form.spaces]:
        raise FormError("out was assembled on other spaces than this form's.")
    if storage not in ("csr", A.storage):  # "csr" is also what no choice looks like
        raise FormError(f"out has the storage {A.storage!r}, not {storage!r}.")
    _check_storage(form, A.storage)
    if isinstance(core := A.core if isinstance(A, Bordered) else A, StoredMatrix):
        if core.halved and not form.symmetric:
            raise FormError(
                "out stores half of a symmetric matrix, and this form is not symmetric. Assemble "
                "it anew."
            )
        if "interior_facet" in form.kinds and not core.across:
            raise FormError("out has no room for integrals over interior facets. Assemble it anew.")


def fill(A: Any, form: CompiledForm) -> None:
    """With the form's present values, and no conditions."""
    A.symmetric, A.version, A.fixed = form.symmetric, A.version + 1, None
    if isinstance(A, MatrixFree):
        A.read(form)
    elif isinstance(A, Bordered):
        A.fill_border(form, form.inputs().read())
        if A.core is not None:
            fill(A.core, form)
    else:
        form.fill(A, form.inputs().read())
