"""The operator -div(ν Du) + αu + ρ(u·∇)u, with its coefficients checked."""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.data_types import ScalarData
from dolfinx_eqflux.problem.coefficients import Coefficient, as_coefficient, as_number

__all__ = ["Coefficient", "Equation", "create_equation"]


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

    @property
    def doubling(self) -> int:
        """The c with (Dv, ∇v) = |Dv|²/c."""
        return 2 if self.symmetric else 1

    @property
    def extensions(self) -> list[str]:
        """The arguments by which it differs from -νΔu with a constant ν, convection apart."""
        present = {
            "a varying nu": not self.viscosity.uniform,
            "symmetric=True": self.symmetric,
            "alpha": self.reaction is not None,
        }
        return [name for name, holds in present.items() if holds]

    @property
    def extra_degrees(self) -> np.ndarray:
        """What a rule needs in addition on each cell (n,), to resolve the coefficients."""
        return np.maximum(self.viscosity.extra, 0 if self.reaction is None else self.reaction.extra)

    def strain(self, gradients: np.ndarray) -> np.ndarray:
        """Du, from ∇u (..., d, d)."""
        return gradients + gradients.mT if self.symmetric else gradients

    def less_inertia(self, f: Expr, u: Expr) -> Expr:
        """f - ρ(u·∇)u."""
        return f - self.viscosity.constant(self.density) * (ufl.grad(u) * u) if self.density else f

    def less_drag(self, f: Expr, u: Expr) -> Expr:
        """f - αu."""
        return f if self.reaction is None else f - self.reaction.given * u

    def describe(self) -> list[str]:
        """The equation and its coefficients, in two lines."""
        viscous = "-div(ν (∇u + ∇uᵀ))" if self.symmetric else "-div(ν ∇u)"
        terms, values = [viscous], [self.viscosity.describe("ν", self.nu)]
        if self.reaction is not None:
            terms.append("αu")
            values.append(self.reaction.describe("α", self.nu))
        if self.density:
            terms.append("ρ(u·∇)u")
            values.append(f"ρ = {self.density:.6g}")
        return [" + ".join(terms) + " + ∇p = f, div u = 0", ", ".join(values)]


def create_equation(
    cells: Simplices,
    nu: ScalarData,
    symmetric: bool = False,
    alpha: ScalarData | None = None,
    convection: bool | ScalarData = False,
) -> Equation:
    """Check the user's coefficients. Collective."""
    if not isinstance(symmetric, bool | np.bool_):
        raise TypeError(f"symmetric must be True or False, not {symmetric!r}.")
    viscosity = as_coefficient("nu", nu, cells, positive=True)
    mean, reaction = viscosity.mean, None
    if alpha is not None:
        drag = as_coefficient("alpha", alpha, cells, positive=False)
        reaction = drag.over(mean) if drag.greatest > 0 else None
    return Equation(
        mean, viscosity.over(mean), bool(symmetric), reaction, _density(cells, convection)
    )


def _density(cells: Simplices, convection: bool | ScalarData) -> float:
    if isinstance(convection, bool | np.bool_):
        return float(convection)
    density = as_number("convection", convection, cells.msh.comm)
    if density is None:
        raise NotImplementedError(
            "convection must be True or a constant density. For a varying one, subtract "
            "rho * grad(u_h) * u_h from f; the bound is then for that frozen force."
        )
    if density < 0:
        raise ValueError(f"convection must be True, False or a positive density, not {density}.")
    return density
