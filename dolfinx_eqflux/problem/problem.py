"""The problem whose error is to be bounded."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_eqflux.cells.points import differentiate
from dolfinx_eqflux.cells.projection import project
from dolfinx_eqflux.cells.sampling import complete_degree
from dolfinx_eqflux.cells.shape import transport_cost
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.data_types import ScalarData, VectorData
from dolfinx_eqflux.elements.polynomials import constant_mode, num_modes, padded
from dolfinx_eqflux.elements.stress import HIGHEST_ORDER
from dolfinx_eqflux.findings import Finding
from dolfinx_eqflux.petsc import Solvers
from dolfinx_eqflux.problem.bcs import read_boundary
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.conditions import Condition
from dolfinx_eqflux.problem.equation import Equation, create_equation
from dolfinx_eqflux.problem.fields import as_vector, check_solution, is_continuous
from dolfinx_eqflux.problem.load import Load, needs_torques, project_load
from dolfinx_eqflux.problem.motions import balance_load
from dolfinx_eqflux.problem.scope import check_scope, judge_nonlinearity, judge_prestress
from dolfinx_eqflux.settings import Settings

__all__ = ["Problem", "create_problem"]

# By this many degrees, the rule for a velocity that is no polynomial exceeds the exact one.
_EXTRA_DEGREE = 4


@dataclass(frozen=True)
class Problem:
    """A discrete solution and its data. Arrays hold Legendre coefficients on ``cells``.

    Attributes:
        msh: The user's mesh.
        frozen_force: The user's f less ρ(u_h·∇)u_h.
        f: That less αu_h: the force that the stress must balance.
        order: The degree k of the stress.
        velocity_degree: That of ``velocity``.
        lifting_degree: That of the liftings; with less than three, patches cannot carry a flux.
        projected: Whether u_h is no polynomial of that degree on some cell, so that ``velocity``
            is only a target, and distances are measured from samples of u_h.
        prestress: A known part τ of the stress: the weak form's left side has (τ, ∇v) too.
        memo: Where later steps keep what they have computed of this problem.
    """

    msh: mesh.Mesh
    u_h: fem.Function
    p_h: fem.Function
    frozen_force: ufl.core.expr.Expr
    f: ufl.core.expr.Expr
    equation: Equation
    order: int
    velocity_degree: int
    lifting_degree: int
    projected: bool
    cells: Simplices
    boundary: Boundary
    load: Load
    settings: Settings
    findings: tuple[Finding, ...]
    prestress: ufl.core.expr.Expr | None = None
    memo: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def nu(self) -> float:
        """The mean viscosity."""
        return self.equation.nu

    @property
    def broken(self) -> bool:
        """Whether u_h's element is not in H¹, so that it may jump and meet walls only weakly."""
        return not is_continuous(self.u_h.ufl_element())

    @property
    def solvers(self) -> Solvers:
        """For every global solve."""
        return self.settings.solvers

    @property
    def comm(self) -> MPI.Comm:
        """The mesh's communicator."""
        return self.msh.comm

    def at_order(self, order: int) -> "Problem":
        """The same problem with a stress of another order. Collective."""
        rule = self.settings.quadrature_degree
        load = project_load(self.boundary, self.f, self.equation, order, rule)
        return replace(self, order=order, load=balance_load(self.boundary, self.equation, load)[0])

    @cached_property
    def velocity(self) -> np.ndarray:
        """u_h, exactly unless ``projected``: (n, modes, d)."""
        degree = self.velocity_degree
        return project(self.cells, self.u_h, degree, 2 * degree + _EXTRA_DEGREE * self.projected)

    @cached_property
    def speed(self) -> float:
        """About the largest value of u_h."""
        largest = float(np.abs(self.velocity).max(initial=0.0)) * constant_mode(self.cells.dim)
        return self.comm.allreduce(largest, op=MPI.MAX)

    @cached_property
    def gradient(self) -> np.ndarray:
        """That of ``velocity`` on the straight cells, of degree at least k: (n, modes, d, d)."""
        gradient = differentiate(self.velocity, self.cells.inverses)
        return padded(gradient, num_modes(self.cells.dim, self.order))

    @property
    def force(self) -> np.ndarray:
        """π_k f / nu: (n, modes, d)."""
        return self.load.force

    @property
    def traction(self) -> np.ndarray:
        """π_k t / nu: (open facets, facet modes, d)."""
        return self.load.traction[:, : num_modes(self.cells.dim - 1, self.order)]

    @cached_property
    def pressure(self) -> np.ndarray:
        """π_k p_h / nu: (n, modes)."""
        degree = self.order + simplex_degree(self.p_h, self.cells)
        return project(self.cells, self.p_h, self.order, degree) / self.nu

    @cached_property
    def velocity_norm(self) -> float:
        """The H¹ norm of u_h, with lengths measured by the domain's extent."""
        slope, size = (self.norm(self.cells.norms(a)) for a in (self.gradient, self.velocity))
        return math.hypot(slope, size / self.cells.extent)

    @cached_property
    def transport_cost(self) -> float:
        """About the norm of the field that removes a divergence with ‖√ν div‖ = 1."""
        reaction = self.equation.reaction
        return transport_cost(
            self.cells, self.equation.viscosity.high, None if reaction is None else reaction.high
        )

    def describe(self) -> str:
        """The equation and its conditions as they were understood, in a few lines. Collective."""
        conditions = self.boundary.describe(self.load.on_facets.coefficients)
        return "\n".join(self.equation.describe() + conditions)

    def norm(self, parts: np.ndarray) -> float:
        """The Euclidean norm of an array that is spread over the ranks."""
        return float(np.sqrt(self.comm.allreduce(float(np.vdot(parts, parts)))))


def create_problem(
    u_h: fem.Function,
    p_h: fem.Function,
    f: VectorData,
    nu: ScalarData,
    settings: Settings,
    conditions: Sequence[Condition] | None = None,
    bcs: Sequence[fem.DirichletBC] | None = None,
    symmetric: bool = False,
    alpha: ScalarData | None = None,
    convection: bool | ScalarData = False,
    prestress: ufl.core.expr.Expr | None = None,
) -> Problem:
    """Check the user's arguments and choose the defaults. Collective."""
    check_solution(u_h, p_h)
    msh = u_h.function_space.mesh
    cells = Simplices(msh)
    equation = create_equation(cells, nu, symmetric, alpha, convection)
    given = as_vector("f", f, msh)
    boundary, findings = read_boundary(cells, u_h, p_h, equation, conditions, bcs, given)
    order = _first_order(u_h, p_h, boundary, equation, settings.order)
    degree, projected = _velocity_degree(u_h, cells)
    broken = not is_continuous(u_h.ufl_element())
    check_scope(settings, equation, boundary, projected, broken)
    frozen = equation.less_inertia(given, u_h)
    force = equation.less_drag(frozen, u_h)
    load = project_load(boundary, force, equation, order, settings.quadrature_degree)
    load, imbalance = balance_load(boundary, equation, load)
    return Problem(
        msh=msh,
        u_h=u_h,
        p_h=p_h,
        frozen_force=frozen,
        f=force,
        equation=equation,
        order=order,
        velocity_degree=degree,
        lifting_degree=max(3, degree + (broken and not projected)),
        projected=projected,
        cells=boundary.cells,
        boundary=boundary,
        load=load,
        settings=settings,
        findings=(
            *findings,
            *imbalance,
            *judge_nonlinearity(equation, u_h, p_h),
            *judge_prestress(prestress, settings),
        ),
        prestress=prestress,
    )


def simplex_degree(function: fem.Function, cells: Simplices) -> int:
    """The total degree of a field's element: on a tensor cell, d times that in each direction."""
    tensor = not function.function_space.mesh.ufl_cell().is_simplex
    return function.ufl_element().embedded_superdegree * (cells.dim if tensor else 1)


def _velocity_degree(u_h: fem.Function, cells: Simplices) -> tuple[int, bool]:
    """The degree of the polynomial that stands for u_h, and whether it is only a projection."""
    element = u_h.ufl_element()
    if not u_h.function_space.mesh.ufl_cell().is_simplex:
        return min(simplex_degree(u_h, cells), complete_degree(element) + 1), True
    projected = cells.has_curved and not element.pullback.is_identity
    return max(1, element.embedded_superdegree) + projected, projected


def _first_order(
    u_h: fem.Function,
    p_h: fem.Function,
    boundary: Boundary,
    equation: Equation,
    requested: int | None,
) -> int:
    """The requested order, or the one that matches the pair."""
    dim = len(u_h)
    highest = HIGHEST_ORDER[("triangle", "tetrahedron")[dim - 2]]
    # The drag and a curved cell's force have one degree less than the stress, and must hold P1.
    cause = "alpha" if equation.reaction is not None else "symmetric=True on curved cells"
    least = 2 if equation.reaction is not None or needs_torques(boundary, equation) else 1
    if requested is None:
        matching = min(
            complete_degree(u_h.ufl_element()), p_h.ufl_element().embedded_superdegree + 1
        )
        return max(least, min(matching, highest))
    if requested > highest:
        raise ValueError(f"order must be at most {highest} in {dim}D, not {requested}.")
    if requested < least:
        raise ValueError(f"With {cause}, order must be at least {least}, not {requested}.")
    return int(requested)
