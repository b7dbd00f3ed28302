"""UFL form -> pointwise expression graph -> C++ text. No mesh data and no device is touched."""

from gpufem.compiler.analysis import Integral, analyse_expression, analyse_form
from gpufem.compiler.basis import Basis, basis_of
from gpufem.compiler.kernel import CellKernel, Variant, generate, module_text
from gpufem.compiler.rules import point_rule
from gpufem.compiler.symbols import COORDINATES, TEST, TRIAL

__all__ = [
    "COORDINATES",
    "TEST",
    "TRIAL",
    "Basis",
    "CellKernel",
    "Integral",
    "Variant",
    "analyse_expression",
    "analyse_form",
    "basis_of",
    "generate",
    "module_text",
    "point_rule",
]
