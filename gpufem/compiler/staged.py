"""Large elements: a team of threads shares a cell, and B and B^T contract one factor at a time.

On quadrilaterals and hexahedra that is sum factorisation; a simplex has a single, dense factor.
"""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from gpufem.compiler.basis import Basis, Table
from gpufem.compiler.cell import CellProgram, Factors, Products
from gpufem.compiler.graph import Level, Node
from gpufem.compiler.rules import Rule
from gpufem.compiler.symbols import Term

_LONGEST_INLINE_SUM = 12


class StagedProgram(CellProgram):
    """Scratch arrays are known by their offsets in `s`; their first axis varies fastest."""

    def __init__(self, rule: Rule, fields: dict[str, Basis]) -> None:
        super().__init__(rule, fields)
        self._gathered: dict[str, int] = {}
        self._contracted: dict[tuple[int, int, int], int] = {}

    @property
    def team(self) -> int:
        work = max(self.rule.size, *(basis.size for basis in self.fields.values()))
        return min(128, max(8, 2 ** math.ceil(math.log2(work))))

    # ---- B

    def _array(self, field: str, component: int) -> int:
        size, block = self.fields[field].size, self.fields[field].block
        if field not in self._gathered:
            start = self._gathered[field] = self.code.allocate(size * block)
            with self.code.shared_loop("k", size * block):
                value = self.gather(field, f"k % {block}", f"k / {block}")
                self.code.write(f"s[{start} + k % {block} * {size} + k / {block}] = {value};")
        return self._gathered[field] + component * size

    def node_values(self, field: str, component: int) -> list[Node]:
        start = self._array(field, component)
        return [self.graph.symbol(f"s[{start + i}]") for i in range(self.fields[field].size)]

    def interpolate(self, term: Term) -> Node:
        table = self.table(term)
        if not all(factor.any() for factor in table):
            return self.graph.zero
        # A short last contraction is left to the loop over points, which saves its array.
        inline = table[-1].shape[2] <= _LONGEST_INLINE_SUM
        if inline and len(table) == 1:
            return super().interpolate(term)
        array = self._array(*term[:2])
        for axis, factor in enumerate(table[: len(table) - inline]):
            key = array, axis, self.code.table(factor)
            if key not in self._contracted:
                self._contracted[key] = self.code.allocate(_size(table, axis + 1))
                self._contract(table, axis, factor, array, self._contracted[key])
            array = self._contracted[key]
        if not inline:
            return self.graph.symbol(f"s[{array} + q]", Level.POINT)
        layer = math.prod(factor.shape[1] for factor in table[:-1])
        weights = self.code.columns(table[-1], f"q / {layer}")
        starts = range(array, array + layer * len(weights), layer)
        return self.code.combine(
            weights, [self.graph.symbol(f"s[{k} + q % {layer}]", Level.POINT) for k in starts]
        )

    def _contract(
        self, table: Table, axis: int, matrix: np.ndarray, array: int, to: int, add: bool = False
    ) -> None:
        """Apply a factor or its transpose. Earlier axes run over points, later ones over nodes."""
        inner = math.prod(factor.shape[1] for factor in table[:axis])
        outer = math.prod(factor.shape[2] for factor in table[axis + 1 :])
        _, rows, columns = matrix.shape
        self.code.write(
            f"contract<{outer}, {rows}, {columns}, {inner}, {str(add).lower()}>"
            f"(batch, tables + {self.code.table(matrix)}, s + {array}, s + {to});",
            flops=2 * outer * rows * columns * inner,
        )

    # ---- D

    def _store(self, values: Iterable[Node]) -> dict[Node, int]:
        """An array of each value at all points."""
        arrays = {value: self.code.allocate(self.rule.size) for value in dict.fromkeys(values)}
        self.code.hoist(arrays)
        with self.code.shared_loop("q", self.rule.size):
            for value, array in arrays.items():
                self.code.write(f"s[{array} + q] = {self.code.value(value)};")
        return arrays

    # ---- B^T

    def vector(self, products: Products) -> None:
        self._test({a: [(t, self.weight * f) for t, f in p] for a, p in products.items()}, "")

    def _test(self, products: Products, column: str) -> None:
        arrays = self._store(value for pairs in products.values() for _, value in pairs)
        for a, pairs in products.items():
            with self.code.temporaries():
                result = self._transposed([(table, arrays[value]) for table, value in pairs], 0)
                with self.code.shared_loop("i", _size(pairs[0][0], 0)):
                    self.code.write(f"sink(s[{result} + i], i, {a}{column});")

    def _transposed(self, pairs: list[tuple[Table, int]], axis: int) -> int:
        """Contract this axis and the later ones; pairs that share a factor are summed before it."""
        groups = defaultdict(list)
        for number, (table, array) in enumerate(pairs):
            last = axis == len(table) - 1
            groups[number if last else table[axis].tobytes()].append((table, array))
        result = self.code.allocate(_size(pairs[0][0], axis))
        for number, group in enumerate(groups.values()):
            table, array = group[0]
            with self.code.temporaries():
                if axis < len(table) - 1:
                    array = self._transposed(group, axis + 1)
                self._contract(table, axis, table[axis].mT, array, result, add=number > 0)
        return result

    def matrix(self, factors: Factors, test: Basis, trial: Basis, symmetric: bool) -> None:
        if all(factor.level == Level.CELL for factor in factors.values()):
            self._from_reference_tensors(factors, test, trial)
            return
        # Column (j, b) of the matrix is the vector whose trial function is that basis function.
        varying = [factor for factor in factors.values() if factor.level == Level.POINT]
        arrays = self._store(varying)
        stored = {f: self.graph.symbol(f"s[{k} + q]", Level.POINT) for f, k in arrays.items()}
        with self.code.loop(f"ROLLED for (int j = 0; j < {trial.size}; ++j) {{", "}", trial.size):
            for b in sorted({u.component for _, u in factors}):
                column: dict[Term, Node] = defaultdict(lambda: self.graph.zero)
                for (v, u), factor in factors.items():
                    if u.component == b:
                        column[v] += stored.get(factor, factor) * self._basis_function(u)
                products: Products = defaultdict(list)
                for v, value in column.items():
                    products[v.component].append((self.table(v), value))
                with self.code.temporaries():
                    self._test(products, f", j, {b}")

    def _basis_function(self, term: Term) -> Node:
        """The term of basis function j at point q, times the weight."""
        value, points, nodes = self.weight, 1, 1
        for factor in self.table(term):
            _, rows, columns = factor.shape
            index = f"q / {points} % {rows} * {columns} + j / {nodes} % {columns}"
            text = f"splat(tables[{self.code.table(factor)} + {index}])"
            value *= self.graph.symbol(text, Level.POINT)
            points, nodes = points * rows, nodes * columns
        return value

    def _from_reference_tensors(self, factors: Factors, test: Basis, trial: Basis) -> None:
        entries: dict[tuple[int, int], Node] = defaultdict(lambda: self.graph.zero)
        for (v, u), factor in factors.items():
            (integral,) = self.code.columns(self.reference_tensor(v, u)[:, :, np.newaxis])
            entries[v.component, u.component] += integral * factor
        self.code.hoist(entries.values())
        with self.code.shared_loop("q", test.size * trial.size):
            for (a, b), entry in entries.items():
                index = f"q / {trial.size}, {a}, q % {trial.size}, {b}"
                self.code.write(f"sink({self.code.value(entry)}, {index});")


def _size(table: Table, axes: int) -> int:
    """The size of an array whose first axes run over points, and the others over nodes."""
    return math.prod(factor.shape[1 if k < axes else 2] for k, factor in enumerate(table))
