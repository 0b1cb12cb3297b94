"""The operator -div(ν Du) + αu + ρ(u·∇)u, with its coefficients checked."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.data_types import ScalarData
from dolfinx_eqflux.problem.fields import as_viscosity

__all__ = ["Coefficient", "Equation", "create_equation"]


@dataclass(frozen=True)
class Coefficient:
    """A scalar coefficient over the mean viscosity ν̄.

    Attributes:
        expr: It in UFL, on the user's mesh.
        means: (n,), its mean on each cell.
        low: (n,), proven bounds from below,
        high: (n,), and from above.
        rough: (n,), the cells on which no quadrature of it can be trusted.
        cellwise: Whether it is constant on every cell of every rank.
        uniform: Whether it is one number.
    """

    expr: Expr
    means: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rough: np.ndarray
    cellwise: bool
    uniform: bool


@dataclass(frozen=True)
class Equation:
    """The left side of the momentum equation.

    Attributes:
        nu: ν̄, the mean of ν over the domain. Stresses and loads are divided by it.
        viscosity: ν/ν̄.
        symmetric: Whether Du is ∇u + ∇uᵀ, and not ∇u.
        reaction: α/ν̄, or ``None`` if α is zero.
        density: ρ, or zero without convection.
    """

    nu: float
    viscosity: Coefficient
    symmetric: bool = False
    reaction: Coefficient | None = None
    density: float = 0.0


def create_equation(cells: Simplices, nu: ScalarData) -> Equation:
    """Check the user's coefficients. Collective."""
    ones = np.ones(len(cells.volumes))
    unit = Coefficient(fem.Constant(cells.source, 1.0), ones, ones, ones, ones < 0, True, True)
    return Equation(as_viscosity(nu, cells.msh.comm), unit)
