"""What the emulated GPU and NVRTC can tell about the product's own kernels and traffic."""

import numpy as np
import pytest
import ufl
from ufl import dx, grad, inner

import gpufem as gf
from gpufem.device import source
from tests import virtual_gpu
from tests.support import STORAGES, assert_close, gathered, nodes

pytestmark = [pytest.mark.devices("emulated"), pytest.mark.one_rank]


def poisson(mesh, degree=1):
    V = gf.FunctionSpace(mesh, "Lagrange", degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, inner(grad(u), grad(v)) * dx


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("reuse", [True, False])
def test_time_steps_move_no_array_and_compile_nothing(storage, reuse, device):
    mesh = gf.unit_square(6, 4)
    V, stiffness = poisson(mesh)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    t, dt = gf.Constant(mesh, 0.0), gf.Constant(mesh, 0.1)
    exact = 1 + x[0] ** 2 + 3 * x[1] ** 2 + 1.2 * t
    w = gf.Function(V).interpolate(exact)
    bcs = [
        gf.DirichletBC(V, exact, "on_boundary"),
        gf.DirichletBC(V, 1 + 1.2 * t, lambda x: x.sum(0) == 0),
    ]
    equation = u * v * dx + dt * stiffness == (w - 6.8 * dt) * v * dx
    solver = gf.Solver(equation, w, bcs, storage=storage)

    def step():
        dt.value = dt.value * 1.1
        t.value = t.value + dt.value
        return solver.solve() if reuse else gf.solve(equation, w, bcs, storage=storage)

    assert step().engine == "cupyx"
    modules = len(device._modules)
    with virtual_gpu.counting() as counts:
        for _ in range(10):
            step()
    assert counts.uploads == []
    assert set(counts.downloads) == {1}  # single numbers: norms and flags
    assert len(device._modules) == modules
    x, y = nodes(V).T
    assert_close(gathered(w.array), 1 + x**2 + 3 * y**2 + 1.2 * float(t), 1e-9)


def test_a_native_cg_iteration_is_four_launches_and_rarely_waits():
    V, form = poisson(gf.unit_square(12, 12))
    bc = gf.DirichletBC(V, 0.0, "xmin")
    A, b = gf.assemble(form, bc), gf.assemble(ufl.TestFunction(V) * dx, bc)

    def run(iterations):
        with virtual_gpu.counting() as counts, pytest.raises(gf.ConvergenceError):
            gf.solve(A, gf.Function(V), b, engine="native", max_iterations=iterations)
        return counts

    run(1)
    short, long = run(8), run(24)
    assert long.launches - short.launches == {
        "product": 16,
        "dot": 16,
        "cg_residual": 16,
        "cg_direction": 16,
        "rewind_log": 2,
    }
    assert long.allocations == short.allocations
    assert long.synchronisations - short.synchronisations == 2


@pytest.mark.parametrize("arch", ["sm_80", "sm_90"])
@pytest.mark.parametrize(
    ("cell", "degree", "storage"),
    [
        *(("tetrahedron", 1, storage) for storage in STORAGES),
        ("tetrahedron", 2, "csr"),
        ("hexahedron", 4, "matrix-free"),
    ],
)
def test_kernel_source_compiles_without_spills(cell, degree, storage, arch):
    text = gf.kernel_source(poisson(gf.unit_cube(1, 1, 1, cell), degree)[1], storage)
    (kernel,) = virtual_gpu.compile_cuda(text, ("--std=c++17",), arch).values()
    assert (kernel.spill_bytes, kernel.stack_bytes) == (0, 0)
    assert (kernel.shared_bytes > 0) == (cell == "hexahedron")


def test_kernel_source_is_what_nvrtc_gets_on_any_device(device, monkeypatch):
    def form():
        V, stiffness = poisson(gf.unit_square(1, 1))
        return stiffness + 0.125 * ufl.TrialFunction(V) * ufl.TestFunction(V) * V.mesh.ds("xmin")

    given, raw_module = [], device.xp.RawModule
    monkeypatch.setattr(device, "_modules", {})
    monkeypatch.setattr(
        device.xp, "RawModule", lambda **k: given.append(k["code"]) or raw_module(**k)
    )
    gf.assemble(form(), storage="ebe")
    gf.configure(device="cpu")
    assert gf.kernel_source(form(), "ebe") in given


@pytest.mark.parametrize(
    ("right", "wrong", "degree", "finding"),
    [
        ("if (TEAM > 1) __syncthreads();", "", 4, "race|not yet written|uninitiali"),
        ("real value) { atomicAdd(p, value); }", "real value) { *p += value; }", 1, "race"),
        ("* Form::COMPONENTS + a, value)", "* Form::COMPONENTS + a + 1, value)", 1, "bounds"),
    ],
    ids=["missing barrier", "non-atomic scatter", "write out of bounds"],
)
def test_a_fault_put_into_our_own_kernels_is_caught(
    right, wrong, degree, finding, device, monkeypatch
):
    V = gf.FunctionSpace(gf.unit_square(2, 2, "quadrilateral"), "Lagrange", degree)
    read = source.read
    monkeypatch.setattr(device, "_modules", {})
    monkeypatch.setattr(source, "read", lambda name: read(name).replace(right, wrong))
    with pytest.raises(virtual_gpu.EmulatorError, match=finding):
        gf.assemble(ufl.TestFunction(V) * dx)


def test_running_out_of_memory_names_a_storage_that_fits():
    V, form = poisson(gf.unit_square(6, 6), 5)
    x = gf.Function(V).interpolate(1).array
    with virtual_gpu.memory_limit(50_000):
        with pytest.raises(gf.DeviceError, match=r"Out of device memory.*'matrix-free'"):
            gf.assemble(form)
        assert np.abs(gf.to_numpy(gf.assemble(form, storage="matrix-free") @ x)).max() < 1e-12
    with virtual_gpu.memory_limit(50_000), pytest.raises(gf.DeviceError, match="building the mesh"):
        gf.unit_cube(20, 20, 20)
