"""Small elements: one thread holds a cell in registers, and one loop does B, D and B^T."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gpufem.compiler.basis import Basis
from gpufem.compiler.cell import CellProgram, Factors, Products
from gpufem.compiler.graph import Level, Node
from gpufem.compiler.symbols import COORDINATES, Term


class FusedProgram(CellProgram):
    team = 1

    def node_values(self, field: str, component: int) -> list[Node]:
        return [
            self.graph.zero
            if field == COORDINATES and node == 0
            else self.graph.symbol(self.gather(field, component, node))
            for node in range(self.fields[field].size)
        ]

    def vector(self, products: Products) -> None:
        entries: dict[tuple[int, ...], Node] = {
            (i, a): entry
            for a, pairs in products.items()
            for i, entry in enumerate(self._integrate([(table, f) for (table,), f in pairs]))
        }
        self._emit(entries)

    def matrix(self, factors: Factors, test: Basis, trial: Basis, symmetric: bool) -> None:
        entries: dict[tuple[int, ...], Node] = defaultdict(lambda: self.graph.zero)
        # Column (j, b) of the matrix is the vector whose trial function is that basis function.
        columns: dict[tuple[int, int, int], dict[Term, Node]] = defaultdict(dict)
        for (v, u), factor in factors.items():
            basis = self.code.columns(self.table(u)[0])
            if factor.level == Level.CELL and any(b.level == Level.POINT for b in basis):
                integrals = self.code.columns(self.reference_tensor(v, u)[:, None])
                for k, integral in enumerate(integrals):
                    i, j = divmod(k, trial.size)
                    entries[i, v.component, j, u.component] += integral * factor
                continue
            for j, function in enumerate(basis):
                column = columns[v.component, j, u.component]
                column[v] = column.get(v, self.graph.zero) + factor * function
        for (a, j, b), column in columns.items():
            pairs = [(self.table(v)[0], value) for v, value in column.items()]
            for i, entry in enumerate(self._integrate(pairs)):
                entries[i, a, j, b] += entry
        if symmetric:
            for i, a, j, b in list(entries):
                if (i, a) < (j, b):
                    entries[j, b, i, a] = entries[i, a, j, b]
        self._emit(entries)

    def _integrate(self, pairs: Sequence[tuple[np.ndarray, Node]]) -> list[Node]:
        """B^T: for each basis function, the sum over points and pairs of weight * table * value."""
        graph, size = self.graph, pairs[0][0].shape[2]
        outside, inside = [graph.zero] * size, [graph.zero] * size
        for table, value in pairs:
            if value.level == Level.CELL:
                integrals = self.code.columns((self.weights @ table)[:, None])
                outside = [sum_ + b * value for sum_, b in zip(outside, integrals, strict=True)]
                continue
            for i, b in enumerate(self.code.columns(table)):
                if b.level == Level.CELL:
                    outside[i] += b * graph.point_sum(self.weight * value)
                else:
                    inside[i] += b * (self.weight * value)
        return [a + graph.point_sum(b) for a, b in zip(outside, inside, strict=True)]

    def _emit(self, entries: dict[tuple[int, ...], Node]) -> None:
        self.code.accumulate(entries.values(), self.rule.size)
        places: dict[Node, int] = {}
        for index, entry in sorted(entries.items()):
            if entry.is_literal(0):
                continue
            if entry not in places:
                places[entry] = len(places)
                self.code.write(f"s[{places[entry]}] = {self.code.value(entry)};")
            self.outputs[index] = places[entry]
