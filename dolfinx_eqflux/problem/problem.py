"""The problem whose error is to be bounded."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.cells.projection import project
from dolfinx_eqflux.cells.sampling import complete_degree
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.data_types import ScalarData, VectorData
from dolfinx_eqflux.elements.polynomials import constant_mode, derivatives, num_modes, padded
from dolfinx_eqflux.elements.stress import HIGHEST_ORDER
from dolfinx_eqflux.findings import Finding
from dolfinx_eqflux.petsc import Solvers
from dolfinx_eqflux.problem.bcs import read_boundary
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.conditions import Condition
from dolfinx_eqflux.problem.equation import Equation, create_equation
from dolfinx_eqflux.problem.fields import as_vector, check_solution
from dolfinx_eqflux.problem.load import Load, project_load
from dolfinx_eqflux.problem.motions import balance_load
from dolfinx_eqflux.settings import Settings

__all__ = ["Problem", "create_problem"]


@dataclass(frozen=True)
class Problem:
    """A discrete Stokes solution and its data. Arrays hold Legendre coefficients on ``cells``."""

    msh: mesh.Mesh
    u_h: fem.Function
    p_h: fem.Function
    f: ufl.core.expr.Expr
    equation: Equation
    order: int
    velocity_degree: int
    cells: Simplices
    boundary: Boundary
    load: Load
    settings: Settings
    from_bcs: bool
    findings: tuple[Finding, ...]

    @property
    def nu(self) -> float:
        """The mean viscosity."""
        return self.equation.nu

    def at_order(self, order: int) -> "Problem":
        """The same problem with a stress of another order. Collective."""
        load = project_load(
            self.boundary, self.f, self.equation, order, self.settings.quadrature_degree
        )
        return replace(self, order=order, load=balance_load(self.boundary, self.equation, load)[0])

    @property
    def solvers(self) -> Solvers:
        """For every global solve."""
        return self.settings.solvers

    @property
    def comm(self) -> MPI.Comm:
        """The mesh's communicator."""
        return self.msh.comm

    @cached_property
    def velocity(self) -> np.ndarray:
        """u_h, exactly: (n, modes, d)."""
        return project(self.cells, self.u_h, self.velocity_degree, 2 * self.velocity_degree)

    @cached_property
    def speed(self) -> float:
        """About the largest value of u_h."""
        largest = float(np.abs(self.velocity).max(initial=0.0)) * constant_mode(self.cells.dim)
        return self.comm.allreduce(largest, op=MPI.MAX)

    @cached_property
    def gradient(self) -> np.ndarray:
        """∇u_h, exactly and of degree at least k: (n, modes, d, d)."""
        dim, degree = self.cells.dim, self.velocity_degree
        partials = derivatives(dim, degree)[:, : num_modes(dim, degree - 1)]
        table = np.einsum("bmn,ac->namcb", partials, np.eye(dim)).reshape(
            -1, partials.shape[1] * dim**2
        )
        reference = self.velocity.reshape(-1, len(table)) @ table
        gradient = reference.reshape(-1, partials.shape[1] * dim, dim) @ self.cells.inverses
        return padded(gradient.reshape(-1, partials.shape[1], dim, dim), num_modes(dim, self.order))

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
        degree = self.order + self.p_h.ufl_element().embedded_superdegree
        return project(self.cells, self.p_h, self.order, degree) / self.nu

    @cached_property
    def velocity_norm(self) -> float:
        """The H¹ norm of u_h, with lengths measured by the domain's extent."""
        slope, size = (self.norm(self.cells.norms(a)) for a in (self.gradient, self.velocity))
        return math.hypot(slope, size / self.cells.extent)

    @cached_property
    def round_off(self) -> float:
        """The size, in the units of the bound, below which no residual can be told from zero."""
        pressure, force = (self.norm(self.cells.norms(a)) for a in (self.pressure, self.force))
        return tolerances.RESIDUAL_ROUND_OFF * math.hypot(
            self.velocity_norm, pressure, self.cells.extent * force
        )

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
) -> Problem:
    """Check the user's arguments and choose the defaults."""
    check_solution(u_h, p_h)
    msh = u_h.function_space.mesh
    cells = Simplices(msh)
    equation, force = create_equation(cells, nu), as_vector("f", f, msh)
    order = settings.order
    velocity, highest = u_h.ufl_element(), HIGHEST_ORDER[cells.msh.topology.cell_name()]
    if order is None:
        pressure_degree = p_h.ufl_element().embedded_superdegree
        order = max(1, min(complete_degree(velocity), pressure_degree + 1, highest))
    elif order > highest:
        raise ValueError(f"order must be at most {highest} in {msh.topology.dim}D, not {order}.")
    boundary, findings = read_boundary(cells, u_h, p_h, equation, conditions, bcs)
    load = project_load(boundary, force, equation, int(order), settings.quadrature_degree)
    load, imbalance = balance_load(boundary, equation, load)
    return Problem(
        msh,
        u_h,
        p_h,
        force,
        equation,
        int(order),
        velocity.embedded_superdegree,
        boundary.cells,
        boundary,
        load,
        settings,
        bcs is not None,
        (*findings, *imbalance),
    )
