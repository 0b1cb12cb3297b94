"""The problem whose error is to be bounded."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_eqflux.problem.fields import (
    HIGHEST_ORDER,
    as_force,
    as_viscosity,
    check_count,
    check_solution,
)
from dolfinx_eqflux.problem.load import load_degree, project_load
from dolfinx_eqflux.problem.simplices import Simplices

__all__ = ["Problem", "create_problem"]

_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Problem:
    """A discrete Stokes solution and its data. Arrays hold Legendre coefficients on ``cells``."""

    msh: mesh.Mesh
    u_h: fem.Function
    p_h: fem.Function
    f: ufl.core.expr.Expr
    nu: float
    order: int
    velocity_degree: int
    quadrature_degree: int | None
    load_degree: int
    cells: Simplices

    @property
    def comm(self) -> MPI.Comm:
        """The mesh's communicator."""
        return self.msh.comm

    @cached_property
    def gradient(self) -> np.ndarray:
        """∇u_h, exactly and of degree at least k: (n, modes, d, d)."""
        degree = max(self.order, self.velocity_degree - 1)
        return self.cells.project(ufl.grad(self.u_h), degree, degree + self.velocity_degree)

    @cached_property
    def load(self) -> np.ndarray:
        """π_k f / nu: (n, modes, d)."""
        return project_load(self.cells, self.f, self.order, self.load_degree) / self.nu

    @cached_property
    def pressure(self) -> np.ndarray:
        """π_k p_h / nu: (n, modes)."""
        degree = self.order + self.p_h.ufl_element().embedded_superdegree
        return self.cells.project(self.p_h, self.order, degree) / self.nu

    @cached_property
    def round_off(self) -> float:
        """The size, in the units of the bound, below which nothing can be told from zero."""
        sizes = np.hypot(self.cells.norms(self.gradient), self.cells.norms(self.pressure))
        return _ROUND_OFF * self.norm(sizes)

    def norm(self, parts: np.ndarray) -> float:
        """The Euclidean norm of an array that is spread over the ranks."""
        return float(np.sqrt(self.comm.allreduce(float(np.vdot(parts, parts)))))


def create_problem(
    u_h: fem.Function,
    p_h: fem.Function,
    f: Any,
    nu: Any,
    order: int | None = None,
    quadrature_degree: int | None = None,
) -> Problem:
    """Check the user's arguments and choose the defaults."""
    check_solution(u_h, p_h)
    msh = u_h.function_space.mesh
    viscosity, force = as_viscosity(nu), as_force(f, msh)
    check_count("order", order, 1)
    check_count("quadrature_degree", quadrature_degree, 1)
    velocity, highest = u_h.ufl_element(), HIGHEST_ORDER[msh.topology.dim]
    if order is None:
        pressure_degree = p_h.ufl_element().embedded_superdegree
        order = max(1, min(velocity.embedded_subdegree, pressure_degree + 1, highest))
    elif order > highest:
        raise ValueError(f"order must be at most {highest} in {msh.topology.dim}D, not {order}.")
    return Problem(
        msh,
        u_h,
        p_h,
        force,
        viscosity,
        int(order),
        velocity.embedded_superdegree,
        quadrature_degree,
        load_degree(force, int(order), quadrature_degree),
        Simplices(msh),
    )
