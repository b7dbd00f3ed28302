"""The matrices and vectors of TELEMAC's library BIEF, as UFL forms under their own names.

`u` is a trial function and `v` a test function. With a Function for `u`, a matrix gives its
product. `dx` and `ds` may be any measure, or a Mask's.
"""

from typing import Any

import ufl
from ufl import div, dot, grad, inner

from gpufem.errors import FormError
from gpufem.fem import mesh_of

__all__ = [
    "divq",
    "elder",
    "ffbt",
    "flubdf",
    "flubor",
    "fmatma",
    "ggradf",
    "gradf",
    "hugradp",
    "masbas",
    "masupg",
    "masvec",
    "matdif",
    "matfgr",
    "matgra",
    "matgrf",
    "matmas",
    "matqgr",
    "matugh",
    "matvgr",
    "matwc",
    "maugug",
    "mslump",
    "prodf",
    "prsaf",
    "qgradf",
    "strain",
    "supg",
    "supgdivu",
    "trsaf",
    "vecdif",
    "vgradf",
    "vgradp",
    "vgradpvgradf",
]


# ---- Matrices


def matmas(u: Any, v: Any, dx: Any = ufl.dx) -> Any:
    return inner(u, v) * dx


def matdif(u: Any, v: Any, nu: Any = 1, dx: Any = ufl.dx) -> Any:
    """`nu` is a scalar, a vector with a coefficient for each axis, or a tensor."""
    nu = ufl.diag(nu) if len(getattr(nu, "ufl_shape", ())) == 1 else nu
    return inner(nu * grad(u), grad(v)) * dx


def masupg(u: Any, v: Any, K: Any, U: Any, dx: Any = ufl.dx) -> Any:
    return dot(K, grad(v)) * dot(U, grad(u)) * dx


def maugug(u: Any, v: Any, U: Any, dx: Any = ufl.dx) -> Any:
    return masupg(u, v, U, U, dx)


def matvgr(u: Any, v: Any, U: Any, dx: Any = ufl.dx) -> Any:
    return v * dot(U, grad(u)) * dx


def fmatma(u: Any, v: Any, F: Any, dx: Any = ufl.dx) -> Any:
    return F * inner(u, v) * dx


def mslump(u: Any, v: Any, F: Any, dx: Any = ufl.dx) -> Any:
    """Lumped where the cellwise F is 0, and consistent where it is 1."""
    if ufl.algorithms.estimate_total_polynomial_degree(v) != 1:
        raise FormError("mslump lumps at the vertices, which suits Lagrange's degree 1 alone.")
    dx = dx(domain=mesh_of(v))  # a share of zero leaves no function to tell it
    return (1 - F) * inner(u, v) * dx(scheme="vertex", degree=1) + F * inner(u, v) * dx


def matfgr(u: Any, v: Any, F: Any, axis: int, dx: Any = ufl.dx) -> Any:
    return -u * F * v.dx(axis) * dx


def matqgr(u: Any, v: Any, F: Any, U: Any, dx: Any = ufl.dx) -> Any:
    return matvgr(u, v, F * U, dx)


def matgrf(u: Any, v: Any, F: Any, axis: int, dx: Any = ufl.dx) -> Any:
    return -u * (F * v).dx(axis) * dx


def matugh(u: Any, v: Any, F: Any, U: Any, axis: int, dx: Any = ufl.dx) -> Any:
    return u * F.dx(axis) * dot(U, grad(v)) * dx


def matgra(u: Any, v: Any, axis: int, dx: Any = ufl.dx) -> Any:
    return u.dx(axis) * v * dx


def matwc(u: Any, v: Any, W: Any, dx: Any = ufl.dx) -> Any:
    """Settling at the speed W down the last axis; nothing passes the boundary."""
    return u * W * grad(v)[len(grad(v)) - 1] * dx


def ffbt(u: Any, v: Any, F: Any, code: str, dx: Any = ufl.dx) -> Any:
    """The product of F, F, u and v, each with a letter's derivative, as in "0XX0+0YY0"."""
    words = code.upper().split("+") if isinstance(code, str) else [""]
    if any(len(word) != 4 or set(word) - set("0XYZ") for word in words):
        raise FormError(f"ffbt's code has four of 0, X, Y and Z in each term, unlike {code!r}.")

    def product(word: str) -> Any:
        pairs = zip((F, F, u, v), word, strict=True)
        a, b, c, d = (f if letter == "0" else f.dx("XYZ".index(letter)) for f, letter in pairs)
        return a * b * c * d

    return sum(map(product, words)) * dx


def elder(U: Any, along: Any, across: Any) -> Any:
    """The diffusion tensor with these coefficients along and across U; `across` in still water."""
    square = dot(U, U)
    excess = ufl.conditional(square > 0, (along - across) / square, 0)
    return across * ufl.Identity(len(U)) + excess * ufl.outer(U, U)


# ---- Vectors. Many are a matrix's product, with F in the place of u.

masvec, vecdif, supg, vgradf, qgradf = matmas, matdif, masupg, matvgr, matqgr
gradf, vgradpvgradf = matgra, maugug


def masbas(v: Any, dx: Any = ufl.dx) -> Any:
    return v * dx


def vgradp(v: Any, U: Any, dx: Any = ufl.dx) -> Any:
    """A U of two components in 3D takes the horizontal gradient."""
    return sum(U[k] * v.dx(k) for k in range(len(U))) * dx


def hugradp(F: Any, v: Any, U: Any, dx: Any = ufl.dx) -> Any:
    return vgradp(v, F * U, dx)


def flubor(v: Any, U: Any, ds: Any = ufl.ds) -> Any:
    return v * dot(U, ufl.FacetNormal(mesh_of(v))) * ds


def flubdf(F: Any, v: Any, U: Any, ds: Any = ufl.ds) -> Any:
    return flubor(v, F * U, ds)


def ggradf(F: Any, v: Any, G: Any, axis: int, dx: Any = ufl.dx) -> Any:
    return G * F.dx(axis) * v * dx


def divq(F: Any, v: Any, U: Any, dx: Any = ufl.dx) -> Any:
    return div(F * U) * v * dx


def supgdivu(v: Any, K: Any, U: Any, dx: Any = ufl.dx) -> Any:
    return dot(K, grad(v)) * div(U) * dx


def prodf(F: Any, v: Any, U: Any, dx: Any = ufl.dx) -> Any:
    return 2 * F * inner(ufl.sym(grad(U)), ufl.sym(grad(U))) * v * dx


def strain(v: Any, U: Any, dx: Any = ufl.dx) -> Any:
    return prodf(1, v, U, dx)


def prsaf(v: Any, U: Any, dx: Any = ufl.dx) -> Any:
    return inner(ufl.curl(U), ufl.curl(U)) * v * dx


def trsaf(F: Any, v: Any, dx: Any = ufl.dx) -> Any:
    return dot(grad(F), grad(F)) * v * dx
