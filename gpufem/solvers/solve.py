"""Linear problems: assemble what has changed, and hand it to a Krylov solver."""

from typing import Any

import ufl

from gpufem.device import Array, memory_guard
from gpufem.errors import Error, FormError
from gpufem.fem import (
    Function,
    assemble_load,
    assemble_operator,
    bilinear_side,
    condition_list,
    lifted,
)
from gpufem.linalg import LinearSolver, Operator, Options, Report, as_vector

_MOST_STORED = 60  # unknowns in a cell that sum-factorises; beyond, a matrix is the slower


def solve(problem: Any, u: Any, bcs: Any = None, **options: Any) -> Report:
    """`solve(a == L, u, bcs)` for a Function u, or `solve(A, x, b)` for device arrays. Collective.

    What u holds is the first guess, and stays if the solve fails with a ConvergenceError.
    Options: solver, preconditioner, storage, engine, rtol, atol, max_iterations.
    """
    return Solver(problem, u, bcs, **options).solve()


class Solver:
    """Takes the arguments of `solve`, and solves again at each call of `.solve()`.

    It keeps its memory, and also its matrix and preconditioner while they cannot have changed.
    """

    def __init__(self, problem: Any, u: Any, bcs: Any = None, **options: Any) -> None:
        if isinstance(problem, Operator):
            bcs = options.pop("b", bcs)
        self._options = Options.parse(options)
        self._system: _Equation | _Arrays
        if isinstance(problem, ufl.equation.Equation):
            self._system = _Equation(problem, u, bcs, self._options.storage)
        elif isinstance(problem, Operator):
            self._system = _Arrays(problem, u, bcs, self._options.storage)
        else:
            raise FormError(
                f"solve takes an equation a == L, or an operator from assemble, not a "
                f"{type(problem).__name__}."
            )
        self._solver: LinearSolver | None = None

    def solve(self) -> Report:
        """Solve with the present coefficients, constants and boundary values. Collective."""
        advice = "cg and bicgstab need less than gmres, and storage='matrix-free' the least."
        with memory_guard("solving", advice):
            A, b = self._system.update()
            u = self._system.unknown
            x = u.array if isinstance(u, Function) else u
            self._solver = self._solver or LinearSolver(A, self._options)
            report = self._solver.solve(x, as_vector(A.device, lifted(A, b), A.rows.size, "b"))
            if isinstance(u, Function):
                u.array = x  # which is a copy if u is a part of another function
        return report


class _Equation:
    def __init__(self, equation: Any, u: Any, bcs: Any, storage: str | None) -> None:
        self._a, self._space = bilinear_side(equation)
        if not isinstance(u, Function) or u.space.unknowns != self._a.spaces[1].unknowns:
            raise FormError("The unknown must be a Function in the trial function's space.")
        self._L, self.unknown, self._bcs = equation.rhs, u, condition_list(bcs)
        basis, simplex = self._space.basis, self._space.mesh.reference.simplex
        large = not simplex and basis.size * basis.block > _MOST_STORED and len(basis.leaves) == 1
        self._storage = storage or ("matrix-free" if large else "csr")
        self._A: Any = None
        self._assembled_with: Any = None

    def update(self) -> tuple[Operator, Array]:
        b = assemble_load(self._L, self._space, self._bcs, None)
        inputs = self._a.inputs()
        # A Function's array may have been written to, and nothing would show it.
        state = (
            None
            if inputs.functions
            else [self._a.mesh.version, *(c.value.tolist() for c in inputs.constants)]
        )
        if self._a.mesh.comm.any(state is None or state != self._assembled_with):
            self._assembled_with = None
            self._A = assemble_operator(self._a, self._bcs, self._storage, self._A)
            self._assembled_with = state
        return self._A, b


class _Arrays:
    def __init__(self, A: Operator, x: Any, b: Any, storage: str | None) -> None:
        if storage not in (None, A.storage):
            raise Error(
                f"The operator has the storage {A.storage!r}; choose {storage!r} in assemble."
            )
        self.unknown, self._A, self._b = x, A, b
        x, b = (v.array if isinstance(v, Function) else v for v in (x, b))
        with A.rows.comm.together():
            as_vector(A.device, x, A.columns.size, "x")
            as_vector(A.device, b, A.rows.size, "b")
            if x.dtype != A.dtype:
                raise Error(f"x must hold {A.dtype} to take the solution, not {x.dtype}.")

    def update(self) -> tuple[Operator, Array]:
        return self._A, self._b.array if isinstance(self._b, Function) else self._b
