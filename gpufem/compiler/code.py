"""The statements of one kernel body, with the tables and scratch arrays that they use."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from gpufem.compiler.graph import Graph, Level, Node, post_order

_ROUNDING = 2e-15
_FORMATS = {
    "neg": "-{}",
    "add": "{} + {}",
    "mul": "{} * {}",
    "reciprocal": "splat(1) / {}",
    "select": "{} ? {} : {}",
    "not": "{} == 0",
}


class Code:
    """Symbols in `graph` are C++ expressions. Inside a loop over points, the point is `q`."""

    def __init__(self, facets: int) -> None:
        self.graph = Graph()
        self.lines: list[str] = []
        self.flops = 0  # for one cell
        self.scratch = 0  # the most in use at once
        self._scratch_top = 0
        self._tables = [np.zeros((facets, 0))]
        self._table_offsets: dict[bytes, int] = {}
        self._names: dict[Node, str] = {}
        self._depth = 0
        self._repeats = 1

    # ---- Statements

    def write(self, line: str, flops: int = 0) -> None:
        self.lines.append("  " * self._depth + line)
        self.flops += flops * self._repeats

    @contextmanager
    def loop(self, opening: str, closing: str, repeats: int) -> Iterator[None]:
        self.write(opening)
        outer = dict(self._names), self._depth, self._repeats
        self._depth, self._repeats = self._depth + 1, self._repeats * repeats
        yield
        self._names, self._depth, self._repeats = outer
        self.write(closing)

    def shared_loop(self, variable: str, count: int) -> AbstractContextManager[None]:
        """A loop that the cell's team shares, and waits for."""
        opening = f"batch.template each<{count}>([&](int {variable}) INLINE {{"
        return self.loop(opening, "});", count)

    def value(self, root: Node) -> str:
        """The C++ name of a node, after the statements that compute it."""
        for node in post_order([root], lambda node: node not in self._names):
            args = [self._names[arg] for arg in node.args]
            if node.op == "literal":
                self._names[node] = f"splat({float(node.value)!r})"
                continue
            if node.op == "symbol":
                text = node.value
            elif node.op == "call":
                text = f"{node.value}({', '.join(args)})"
            elif node.op == "condition":
                text = f" {node.value} ".join(args)
            else:
                text = _FORMATS[node.op].format(*args)
            kind = "auto" if node.op in ("condition", "not") else "T"
            self._names[node] = f"t{node.index}"
            self.write(f"const {kind} t{node.index} = {text};", node.op not in ("symbol", "neg"))
        return self._names[root]

    def hoist(self, roots: Iterable[Node]) -> None:
        """Compute now whatever these values need that is constant on the cell."""
        for node in post_order(roots, lambda node: node.level == Level.POINT):
            for arg in node.args:
                if arg.level == Level.CELL:
                    self.value(arg)

    def accumulate(self, roots: Iterable[Node], points: int) -> None:
        """One loop over the points for all the sums that these values need."""
        later = post_order(roots, lambda node: node.level == Level.SUMMED)
        sums = [node for node in later if node.op == "point_sum"]
        if not sums:
            return
        self.hoist(node.args[0] for node in sums)
        for node in sums:
            self._names[node] = f"t{node.index}"
            self.write(f"T t{node.index} = splat(0);")
        with self.loop(f"ROLLED for (int q = 0; q < {points}; ++q) {{", "}", points):
            for node in sums:
                self.write(f"t{node.index} += {self.value(node.args[0])};", 1)

    # ---- Scratch

    def allocate(self, size: int) -> int:
        self._scratch_top += size
        self.scratch = max(self.scratch, self._scratch_top)
        return self._scratch_top - size

    @contextmanager
    def temporaries(self) -> Iterator[None]:
        """Scratch allocated inside is free again afterwards."""
        top = self._scratch_top
        yield
        self._scratch_top = top

    # ---- Tables

    def table(self, values: np.ndarray) -> int:
        """Where an array lies in the kernel's tables; its first axis is the facet."""
        values = np.broadcast_to(values, (len(self._tables[0]), *values.shape[1:]))
        key = values.tobytes()
        if key not in self._table_offsets:
            self._table_offsets[key] = sum(table.shape[1] for table in self._tables)
            self._tables.append(values.reshape(len(values), -1))
        return self._table_offsets[key]

    def tables(self) -> np.ndarray:
        return np.concatenate(self._tables, axis=1)

    def columns(self, matrix: np.ndarray, point: str = "q") -> list[Node]:
        """Each column of a (facets, points, columns) table, at the earliest level it allows."""
        noise = _ROUNDING * np.abs(matrix).max(initial=0) * matrix.shape[2] ** 0.5
        whole = np.round(matrix)
        matrix = np.where(np.abs(matrix - whole) <= noise, whole, matrix) + 0.0
        varies = np.ptp(matrix, axis=1).max(axis=0) > noise
        by_facet = np.ptp(matrix[:, 0], axis=0) > noise
        start = self.table(matrix) if varies.any() or by_facet.any() else 0
        nodes = []
        for k in range(matrix.shape[2]):
            if varies[k]:
                text = f"splat(tables[{start + k} + {point} * {matrix.shape[2]}])"
                nodes.append(self.graph.symbol(text, Level.POINT))
            elif by_facet[k]:
                nodes.append(self.graph.symbol(f"splat(tables[{start + k}])"))
            else:
                nodes.append(self.graph.literal(float(matrix[0, 0, k])))
        return nodes

    def combine(self, weights: Iterable[Node], values: Iterable[Node]) -> Node:
        """A weighted sum, with its cell-constant part added up first."""
        products = [weight * value for weight, value in zip(weights, values, strict=True)]
        return self.graph.sum(sorted(products, key=lambda node: node.level))
