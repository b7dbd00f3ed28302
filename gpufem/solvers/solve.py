"""Linear problems: assemble what has changed, and hand it to a solver."""

from collections.abc import Callable
from typing import Any

import ufl

from gpufem.device import Array, memory_guard
from gpufem.errors import Error, FormError
from gpufem.fem import (
    CompiledForm,
    Function,
    assemble_load,
    assemble_operator,
    bilinear_side,
    compiled,
    condition_list,
    lifted,
)
from gpufem.linalg import Operator, as_vector
from gpufem.linalg.linear_solver import Report
from gpufem.solvers.defaults import storage_for
from gpufem.solvers.linear import Linear
from gpufem.solvers.options import Options, parse

_ADVICE = "cg and bicgstab need less than gmres, and storage='matrix-free' the least."


def solve(problem: Any, u: Any, bcs: Any = None, **options: Any) -> Report:
    """`solve(a == L, u, bcs)` for a Function u, or `solve(A, x, b)` for device arrays. Collective.

    What u holds is the first guess, and stays if the solve fails with a ConvergenceError.
    docs/solvers.md lists the options.
    """
    return Solver(problem, u, bcs, **options).solve()


class Solver:
    """Takes the arguments of `solve`, and solves again at each call of `.solve()`.

    It keeps its memory, and also its matrix and preconditioner while they cannot have changed.
    Printing it sets it up, on all ranks, and shows its tree.
    """

    def __init__(self, problem: Any, u: Any, bcs: Any = None, **options: Any) -> None:
        if isinstance(problem, Operator):
            bcs = options.pop("b", bcs)
        self._options = parse(options)
        self._system: _Equation | _Arrays
        if isinstance(problem, ufl.equation.Equation):
            self._system = _Equation(problem, u, bcs, self._options)
        elif isinstance(problem, Operator):
            self._system = _Arrays(problem, u, bcs, self._options.storage)
        else:
            raise FormError(
                f"solve takes an equation a == L, or an operator from assemble, not a "
                f"{type(problem).__name__}."
            )
        self._linear: Linear | None = None
        self._preconditioning: Callable[[], Operator | None] = lambda: None

    def _operators(self) -> tuple[Linear, Operator, Operator | None]:
        A = self._system.operator()
        if self._linear is None:
            self._preconditioning = preconditioning_operator(A, self._options)
            self._linear = Linear(A, self._options)
        return self._linear, A, self._preconditioning()

    def solve(self) -> Report:
        """Solve with the present coefficients, constants and boundary values. Collective."""
        with memory_guard("solving", _ADVICE):
            b, (linear, A, P), u = self._system.load(), self._operators(), self._system.unknown
            x = u.array if isinstance(u, Function) else u
            report = linear.solve(x, as_vector(A.device, lifted(A, b), A.rows.size, "b"), P)
            if isinstance(u, Function):
                u.array = x  # which is a copy if u is a part of another function
        return report

    def __str__(self) -> str:
        if self._linear is not None and self._linear.solver is not None:
            return "\n".join(self._linear.solver.tree())
        with memory_guard("solving", _ADVICE):
            linear, _, P = self._operators()
            return "\n".join(linear.prepare(P).tree())


class Assembled:
    """Call it for a form's operator, which is refilled only if it may have changed."""

    def __init__(self, form: CompiledForm, bcs: Any, storage: str) -> None:
        self._form, self._bcs, self._storage = form, bcs, storage
        self._A: Any = None
        self._state: Any = None

    def __call__(self) -> Operator:
        mesh, inputs = self._form.mesh, self._form.inputs()
        state = [mesh.version, *(constant.value.tolist() for constant in inputs.constants)]
        # A Function's array may have been written to, so it is compared with the operator's copy.
        if mesh.comm.any(state != self._state or self._A.origin.inputs.outdated()):
            self._state = None
            self._A = assemble_operator(self._form, self._bcs, self._storage, self._A)
            self._state = state
        return self._A


def preconditioning_operator(A: Operator, options: Options) -> Callable[[], Operator | None]:
    given = options.preconditioner_form
    if not isinstance(given, ufl.Form):
        return lambda: given
    if (form := compiled(given)).rank != 2:
        raise FormError("The preconditioner_form must hold a test and a trial function.")
    return Assembled(form, A.origin.bcs if A.origin else (), storage_for(form.spaces[0]))


class _Equation:
    def __init__(self, equation: Any, u: Any, bcs: Any, options: Options) -> None:
        a, self._space = bilinear_side(equation)
        if not isinstance(u, Function) or u.space.unknowns != a.spaces[1].unknowns:
            raise FormError("The unknown must be a Function in the trial function's space.")
        self._L, self.unknown, self._bcs = equation.rhs, u, condition_list(bcs)
        storage = storage_for(self._space)
        if options.preconditioner and options.preconditioner.type.startswith("element"):
            storage = "ebe"
        self.operator = Assembled(a, self._bcs, options.storage or storage)

    def load(self) -> Array:
        return assemble_load(self._L, self._space, self._bcs, None)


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

    def operator(self) -> Operator:
        return self._A

    def load(self) -> Array:
        return self._b.array if isinstance(self._b, Function) else self._b
