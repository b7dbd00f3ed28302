"""The kernel of an integrand: choose a program for it, run that, and wrap the result as C++."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from gpufem.compiler.analysis import Integrand
from gpufem.compiler.basis import Basis
from gpufem.compiler.cell import CellProgram, Products
from gpufem.compiler.factorise import factorise
from gpufem.compiler.fused import FusedProgram
from gpufem.compiler.graph import Node
from gpufem.compiler.rules import factor_cells
from gpufem.compiler.staged import StagedProgram
from gpufem.compiler.symbols import COORDINATES, TEST, TRIAL, ConstantValue
from gpufem.errors import FormError

# values: an expression at the points; functional: one number for the cell; vector: a linear form,
# or a bilinear one's action on TRIAL; transpose: its action on TEST; diagonal: the nodes' blocks.
Variant = Literal["values", "functional", "vector", "transpose", "diagonal", "matrix"]

# What one thread's registers hold, and where sum factorisation overtakes a dense table.
_FUSED_ENTRIES = {"matrix": 144, "diagonal": 40}
_FUSED_VECTOR = 30
_FUSED_SIMPLEX_NODES, _FUSED_TENSOR_NODES = 20, 9
_MOST_CONSTANTS = 400  # CUDA takes 4 KB of arguments


@dataclass(frozen=True, eq=False)
class CellKernel:
    """After the cells and the sink, it takes the tables, each field's values and nodes, and the
    constants by value: changing one moves no memory."""

    body: str
    outputs: dict[tuple[int, ...], int]
    tables: np.ndarray  # a row for each facet
    fields: tuple[str, ...]
    constants: tuple[ConstantValue, ...]
    team: int
    scratch: int
    flops: int  # for one cell
    shape: tuple[int, ...]  # of the cell's tensor: nodes and block, for each of its axes


@cache
def generate(integrand: Integrand, variant: Variant) -> CellKernel:
    fields, (value, *_) = integrand.fields, integrand.values
    if variant == "values":
        shape: tuple[int, ...] = (integrand.rule.size, len(integrand.values))
    elif variant == "functional":
        shape = (1, 1)
    else:
        test = fields[TRIAL if variant == "transpose" else TEST]
        shape = (test.size, test.block ** (2 if variant == "diagonal" else 1))
        if variant == "matrix":
            shape += (fields[TRIAL].size, fields[TRIAL].block)
    program = _program(integrand, variant, shape)

    if variant == "values":
        new = program.pointwise(integrand.values)
        program.values([new[component] for component in integrand.values])
    elif variant == "matrix":
        new = program.pointwise(integrand.matrix.values())
        factors = {key: new[factor] for key, factor in integrand.matrix.items()}
        program.matrix(factors, fields[TEST], fields[TRIAL], integrand.symmetric)
    else:
        products = _products(integrand, variant, program, value)
        new = program.pointwise(f for pairs in products.values() for _, f in pairs)
        program.vector({a: [(t, new[f]) for t, f in pairs] for a, pairs in products.items()})

    if len(program.used_constants) > _MOST_CONSTANTS:
        raise FormError(
            f"An integral holds {len(program.used_constants)} numbers in Constants, and at most "
            f"{_MOST_CONSTANTS} fit. Split it, or keep the numbers in a cellwise Function."
        )
    code = program.code
    return CellKernel(
        body="".join(f"    {line}\n" for line in code.lines),
        outputs=program.outputs,
        tables=code.tables(),
        fields=tuple(sorted(program.used_fields)),
        constants=tuple(sorted(program.used_constants)),
        team=program.team,
        scratch=code.scratch,
        flops=code.flops,
        shape=shape,
    )


def _program(integrand: Integrand, variant: Variant, shape: tuple[int, ...]) -> CellProgram:
    cell = integrand.fields[COORDINATES].cell
    most_nodes = _FUSED_SIMPLEX_NODES if len(factor_cells(cell)) == 1 else _FUSED_TENSOR_NODES
    nodes = max(shape[0], *(basis.size for basis in integrand.fields.values()))
    if nodes <= most_nodes and math.prod(shape) <= _FUSED_ENTRIES.get(variant, _FUSED_VECTOR):
        return FusedProgram(integrand.rule.flattened(), integrand.fields)
    return StagedProgram(integrand.rule, integrand.fields)


def _products(
    integrand: Integrand, variant: Variant, program: CellProgram, value: Node
) -> Products:
    products: Products = defaultdict(list)
    if variant == "functional":  # a linear form whose only test function is one
        one = Basis(integrand.fields[COORDINATES].cell, 0, discontinuous=True)
        products[0].append((one.tabulate(program.rule), value))
    elif variant == "diagonal":  # one whose test functions are products of basis functions
        block = integrand.fields[TEST].block
        for (v, u), factor in integrand.matrix.items():
            table = tuple(a * b for a, b in zip(program.table(v), program.table(u), strict=True))
            products[v.component * block + u.component].append((table, factor))
    else:
        for term, factor in factorise(value, TRIAL if variant == "transpose" else TEST).items():
            products[term.component].append((program.table(term), factor))
    return products


def module_text(kernels: Sequence[CellKernel], sink: str, prelude: str = "") -> str:
    """Kernels `integral0`, `integral1`, ... that hand their tensors to kernels/sinks/`sink`."""
    text = f'{prelude}\n#include "cell.cuh"\n#include "sinks/{sink}.cuh"\n'
    for number, kernel in enumerate(kernels):
        declared = {"tables": "const real* __restrict__"}
        for field in kernel.fields:
            declared[field] = f"const {'double' if field == COORDINATES else 'real'}* __restrict__"
            declared[f"{field}_nodes"] = "const int* __restrict__"
        declared |= {f"c{k}_{component}": "real" for k, component in kernel.constants}
        parameters = ", ".join(f"{kind} {name}" for name, kind in declared.items())
        names = ("NODES", "COMPONENTS", "TRIAL_NODES", "TRIAL_COMPONENTS")
        shape = ", ".join(f"{n} = {size}" for n, size in zip(names, kernel.shape, strict=False))
        outputs = len(set(kernel.outputs.values()))
        scatter = "".join(
            f"    sink({', '.join(map(str, index))}, s({k}));\n"
            for index, k in kernel.outputs.items()
        )
        text += f"""
struct Integral{number} {{
  static constexpr int TEAM = {kernel.team}, SCRATCH = {kernel.scratch}, OUTPUTS = {outputs};
  static constexpr int {shape};

  template <class Cells, class Output>
  static DEVICE void tensor(const Cells& batch, T* s, Output sink, {parameters}) {{
{kernel.body}  }}

  template <class Output, class Values>
  static DEVICE void scatter(Output sink, Values s) {{
{scatter}  }}
}};

KERNEL integral{number}(CELL_PARAMETERS, SINK_PARAMETERS, {parameters}) {{
  using Form = Integral{number};
  integrate<Form>(CELL_ARGUMENTS, Sink<Form>{{SINK_ARGUMENTS}}, {", ".join(declared)});
}}
"""
    return text
