"""What a nonlinear solve did."""

from dataclasses import dataclass, field

from gpufem.linalg.linear_solver import Report


@dataclass
class NonlinearReport(Report):
    """The solver, preconditioner, engine and storage are the last linear solve's."""

    method: str = "newton"
    changes: list[float] = field(default_factory=list, repr=False)
    linear_iterations: int = 0
    setups: int = 0

    def __str__(self) -> str:
        text = f"{self.method}: {self.reason} after {self.iterations} iterations"
        if self.residuals:
            text += f", residual {self.residuals[0]:.3g} -> {self.residuals[-1]:.3g}"
        if self.solver:
            text += (
                f"; {self.linear_iterations} iterations of {self.solver} ({self.engine}) with "
                f"preconditioner {self.preconditioner} on {self.storage}"
            )
        return text
