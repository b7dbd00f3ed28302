"""An independent assembler: FFCx's element tensors, added up cell by cell."""

import fcntl
from collections import Counter

import basix
import ffcx.codegeneration.jit
import numpy as np
from scipy.spatial import KDTree

from gpufem import settings
from gpufem.device.cache import Cache
from tests.support import MESHIO, nodes


def _compile(form):
    folder = Cache(settings.current().cache_dir).writable_folder() / "ffcx"
    folder.mkdir(exist_ok=True)
    with (folder / form.signature()[:32]).open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        (compiled,), module, _ = ffcx.codegeneration.jit.compile_forms(
            [form], cache_dir=folder, cffi_extra_compile_args=["-O0", "-g0"], timeout=1
        )
    return compiled, module.ffi


def reference_tensor(form, points, cells, cell, values):
    """The form's dense tensor in gpufem's numbering, which is matched by the nodes' coordinates.

    `values` gives each coefficient as a callable on x.
    """
    compiled, ffi = _compile(form)
    kind = basix.CellType[cell]
    # Simplex rules are not symmetric, so both must start from the same vertex to agree.
    cells = cells[:, MESHIO[cell]] if cell in MESHIO else np.sort(cells, axis=1)
    geometry = basix.create_element(basix.ElementFamily.P, kind, 1)

    def positions(space, corners):
        return geometry.tabulate(0, space.ufl_element().basix_element.points)[0, :, :, 0] @ corners

    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    trees = [KDTree(nodes(space)) for space in spaces]
    used = [compiled.original_coefficient_positions[k] for k in range(compiled.num_coefficients)]
    coefficients = [form.coefficients()[k] for k in used]
    constants = np.concatenate([[], *(c.value.ravel() for c in form.constants())])
    facets = basix.topology(kind)[-2]
    count = Counter(frozenset(row[facet]) for row in cells for facet in facets)
    offsets = compiled.form_integral_offsets

    total = np.zeros([space.dim for space in spaces])
    for row in cells:
        corners, unknowns = points[row], []
        for space, tree in zip(spaces, trees, strict=True):
            distance, found = tree.query(positions(space, corners))
            assert distance.max() < 1e-6 * np.ptp(corners)
            unknowns.append(
                (found[:, None] * space.value_size + np.arange(space.value_size)).ravel()
            )
        at_nodes = [values[w](positions(w.ufl_function_space(), corners).T) for w in coefficients]
        w = np.concatenate([[], *(np.moveaxis(np.asarray(v), -1, 0).ravel() for v in at_nodes)])
        x = np.pad(corners, [(0, 0), (0, 3 - corners.shape[1])])
        jobs = [(k, 0) for k in range(offsets[0], offsets[1])]
        outer = [f for f, facet in enumerate(facets) if count[frozenset(row[facet])] == 1]
        jobs += [(k, f) for k in range(offsets[1], offsets[2]) for f in outer]
        tensor = np.zeros([len(own) for own in unknowns])
        for k, facet in jobs:
            arrays = (ffi.from_buffer("double[]", a) for a in (tensor.reshape(-1), w, constants, x))
            compiled.form_integrals[k].tabulate_tensor_float64(
                *arrays, ffi.new("int[]", [facet]), ffi.new("uint8_t[]", [0]), ffi.NULL
            )
        total[np.ix_(*unknowns)] += tensor
    return total
