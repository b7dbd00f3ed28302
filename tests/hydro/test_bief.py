"""BIEF's forms against the guide's formulas; masks; smoothing."""

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st

import gpufem as gf
from gpufem import hydro
from gpufem.hydro import bief
from tests.hydro.exact import linear, points
from tests.support import ROOT, assert_close, dense, gathered, rough_mesh

on_hardware = pytest.mark.devices("cpu", "cuda")


@on_hardware
@pytest.mark.one_rank
def test_every_form_is_its_formula():
    """On linear functions, against Gauss's rule on the unit square. One kernel holds them all."""
    mesh, planes = rough_mesh("triangle", 2), np.random.default_rng(0).normal(size=(8, 3))
    u, v, F, G = (linear(mesh, lambda x, p=p: p[0] + p[1:] @ x) for p in planes[:4])
    U, K = (
        linear(mesh, lambda x, p=p: p[:, :1] + p[:, 1:] @ x, (2,))
        for p in (planes[4:6], planes[6:])
    )
    nodes, weights = np.polynomial.legendre.leggauss(3)
    x = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1) / 2 + 0.5
    a, b, f, g, *rest = planes[:, :1] + planes[:, 1:] @ x
    da, db, df, _, dU, dV = planes[:6, 1:]
    w, k, divergence = np.array(rest[:2]), np.array(rest[2:]), dU[0] + dV[1]
    strain = 2 * dU[0] ** 2 + 2 * dV[1] ** 2 + (dU[1] + dV[0]) ** 2
    cases = {
        "matmas": ((u, v), a * b),
        "matdif": ((u, v, U), (da * db) @ w),
        "masupg": ((u, v, K, U), (db @ k) * (da @ w)),
        "maugug": ((u, v, U), (db @ w) * (da @ w)),
        "matvgr": ((u, v, U), b * (da @ w)),
        "fmatma": ((u, v, F), f * a * b),
        "matfgr": ((u, v, F, 1), -a * f * db[1]),
        "matqgr": ((u, v, F, U), b * f * (da @ w)),
        "matgrf": ((u, v, F, 0), -a * (df[0] * b + f * db[0])),
        "matugh": ((u, v, F, U, 1), a * df[1] * (db @ w)),
        "matgra": ((u, v, 0), da[0] * b),
        "matwc": ((u, v, F), a * f * db[1]),
        "ffbt": ((u, v, F, "0XY0+00XY"), f * df[0] * da[1] * b + f * f * da[0] * db[1]),
        "masbas": ((v,), b),
        "masvec": ((F, v), f * b),
        "vecdif": ((F, v, G), g * (df @ db)),
        "supg": ((F, v, K, U), (db @ k) * (df @ w)),
        "vgradp": ((v, U), db @ w),
        "vgradf": ((F, v, U), b * (df @ w)),
        "qgradf": ((F, v, G, U), b * g * (df @ w)),
        "ggradf": ((F, v, G, 1), b * g * df[1]),
        "gradf": ((F, v, 1), b * df[1]),
        "prodf": ((F, v, U), b * f * strain),
        "divq": ((F, v, U), b * (df @ w + f * divergence)),
        "supgdivu": ((v, K, U), (db @ k) * divergence),
        "prsaf": ((v, U), b * (dU[1] - dV[0]) ** 2),
        "hugradp": ((F, v, U), f * (db @ w)),
        "strain": ((v, U), b * strain),
        "trsaf": ((F, v), b * (df @ df)),
        "vgradpvgradf": ((F, v, U), (db @ w) * (df @ w)),
        # By the divergence theorem.
        "flubor": ((v, U), db @ w + b * divergence),
        "flubdf": (
            (F, v, U),
            (f * db[:, None] * w + b * df[:, None] * w).sum(0) + b * f * divergence,
        ),
    }
    assert {*cases, "mslump", "elder"} == set(bief.__all__)
    switches = gf.Constant(mesh, np.zeros(len(cases)))
    forms = [getattr(bief, name)(*arguments) for name, (arguments, _) in cases.items()]
    total = sum(
        switches[k]
        * i.integrand()
        * ufl.Measure(i.integral_type(), metadata={"quadrature_degree": 3})
        for k, form in enumerate(forms)
        for i in form.integrals()
    )
    for switches.value, (name, (_, values)) in zip(np.eye(len(cases)), cases.items(), strict=True):
        expected = np.outer(weights, weights).ravel() @ values / 4
        assert gf.assemble(total) == pytest.approx(expected, rel=1e-12), name


@on_hardware
@pytest.mark.one_rank
def test_local_lumping_on_one_triangle():
    mesh = gf.Mesh([[0, 0], [3, 0], [0, 2]], [[0, 1, 2]], "triangle")
    V, F = linear(mesh).space, gf.Constant(mesh, 0.0)
    form = bief.mslump(ufl.TrialFunction(V), ufl.TestFunction(V), F)
    for F.value in (0.0, 0.3, 1.0):
        expected = np.where(np.eye(3), 3 * (2 - float(F)) / 6, 3 * float(F) / 12)
        assert_close(dense(gf.assemble(form)), expected)


@pytest.mark.once
def test_elders_tensor_has_the_flow_as_an_axis():
    def tensor(*U):
        nu = bief.elder(ufl.as_vector(U), 5.0, 2.0)
        return np.array([[nu[i, j]((0, 0)) for j in (0, 1)] for i in (0, 1)])

    assert_close(tensor(3.0, 4.0) @ [[3, -4], [4, 3]], [[15, -8], [20, 6]])
    assert_close(tensor(3.0, 0.0), np.diag([5, 2]))


@pytest.mark.once
def test_the_docs_list_all_that_is_public():
    docs = (ROOT / "docs/hydro.md").read_text()
    assert [name for name in hydro.__all__ + bief.__all__ if f"`{name}" not in docs] == []


def test_a_mask_follows_the_shore_without_a_rebuild(device):
    mesh = gf.unit_square(4, 4)
    mask, V, shore = hydro.Mask(mesh), linear(mesh).space, gf.Constant(mesh, 1.0)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), points(mesh)[0]
    form, A, modules = bief.matmas(u, v, dx=mask.dx) + mask.dry(u, v), None, set()
    for shore.value, edge in ((0.6, 0.5), (0.3, 0.25), (2.0, 1.0)):
        mask.update(lambda x: float(shore) - x[0])
        A = gf.assemble(form, out=A)
        wet, matrix = x <= edge, dense(A)
        assert (gathered(mask.vertices.array) == wet).all()
        assert matrix[wet].sum() == pytest.approx(edge) and not matrix[wet][:, ~wet].any()
        assert np.linalg.eigvalsh(matrix).min() > 1e-3
        modules.add(len(device._modules))
    assert len(modules) == 1


def test_smoothing_keeps_the_mass_and_the_bounds():
    mesh = rough_mesh("triangle", 4)
    weight = linear(mesh, lambda x: np.maximum(x[0] - 0.6, 0))
    dry = points(mesh)[0] < 0.3
    mass = gathered(
        gf.assemble(bief.fmatma(linear(mesh, 1), ufl.TestFunction(weight.space), weight))
    )

    @settings(max_examples=4)
    @given(st.integers(1, 1000), st.integers(1, 3))
    def check(seed, times):
        f = linear(mesh, lambda x: np.sin(seed * 91.7 * x[0] + 977 * x[1]))
        before, after = gathered(f.array), gathered(hydro.smooth(f, times, weight).array)
        assert mass @ after == pytest.approx(mass @ before, abs=1e-15)
        assert mass @ after**2 < mass @ before**2
        assert before.min() <= after.min() and after.max() <= before.max()
        assert (after == before)[dry].all()

    check()
    with pytest.raises(gf.FormError, match="must not be negative"):
        hydro.smooth(linear(mesh), weight=linear(mesh, -1))
