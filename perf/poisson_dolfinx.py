"""Time DOLFINx on the problem of poisson_gpufem.py, and print JSON."""

from mpi4py import MPI  # isort: skip  (it must load MPI before DOLFINx does)

import json
import sys

import basix.ufl
import numpy as np
import ufl
from common import jittered_cube, median_time
from dolfinx import fem, la
from dolfinx import mesh as meshes
from dolfinx.fem import petsc

comm = MPI.COMM_WORLD
points, cells = np.zeros((0, 3)), np.zeros((0, 4), np.int64)
if comm.rank == 0:
    points, cells = jittered_cube(int(sys.argv[1]))
element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
mesh = meshes.create_mesh(comm, cells, ufl.Mesh(element), points)
V = fem.functionspace(mesh, ("Lagrange", 1))
mesh.topology.create_connectivity(2, 3)
fixed = fem.locate_dofs_topological(V, 2, meshes.exterior_facet_indices(mesh.topology))
bc = fem.dirichletbc(0.0, fixed, V)
w = fem.Function(V)
w.interpolate(lambda x: (x * (1 - x)).prod(axis=0))

options = {"cffi_extra_compile_args": ["-O3", "-march=native", "-ffast-math"]}
form = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
a, action = (fem.form(f, jit_options=options) for f in (form, ufl.action(form, w)))
A, P = fem.create_matrix(a), petsc.create_matrix(a)
y = la.vector(A.index_map(0))
x = la.vector(A.index_map(1))
owned = V.dofmap.index_map.size_local
x.array[:owned] = w.x.array[:owned]


def refill(*bcs: fem.DirichletBC) -> None:
    A.set_value(0.0)
    fem.assemble_matrix(A, a, bcs=list(bcs))
    A.scatter_reverse()


def refill_petsc() -> None:
    P.zeroEntries()
    petsc.assemble_matrix(P, a)
    P.assemble()


def matrix_free_product() -> None:
    w.x.scatter_forward()
    y.array[:] = 0
    fem.assemble_vector(y.array, action)
    y.scatter_reverse(la.InsertMode.add)
    bc.set(y.array)


def csr_product() -> None:
    y.array[:] = 0
    A.mult(x, y)


def energy() -> float:
    return comm.allreduce(float(x.array[:owned] @ y.array[:owned]))


# Its best case: the faster of its two matrices, and no time for the Dirichlet condition.
results = {"CSR refill": min(median_time(f, comm.Barrier, 5) for f in (refill, refill_petsc))}
refill(bc)
results["matrix-free product"] = median_time(matrix_free_product, comm.Barrier, 9)
results["matrix-free energy"] = energy()
vectors = P.createVecs()
products = lambda: P.mult(*vectors), csr_product
results["CSR product"] = min(median_time(f, comm.Barrier, 51) for f in products)
results["CSR energy"] = energy()
if comm.rank == 0:
    print(json.dumps(results))
