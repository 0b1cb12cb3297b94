"""The global stresses, as UFL forms on the stress element.

With the stress s (over nu) in Σ_k, w in BDM_k with no flux through the walls, and r in P_(k-1):

    (s, τ) + b(τ, w) = (g, τ),    b(s, v) + (r, div v) = -(f / nu, v),    (div w, q) = 0,

where b(τ, v) = Σ_T (τn, v_t)_∂T - (τ, ∇v)_T. With g = ∇u_h, s is the equilibrated stress nearest
to ∇u_h; with g = 0 it is the MCS Stokes stress. Only divergence-free v and w matter, and BDM_k has
the same ones as the paper's RT_k.
"""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_eqflux.cells.projection import project
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.data_types import PetscOptions, VectorData
from dolfinx_eqflux.elements.stress import stress_element
from dolfinx_eqflux.petsc import Solvers
from dolfinx_eqflux.problem.problem import Problem, create_problem
from dolfinx_eqflux.runtime import public_call
from dolfinx_eqflux.settings import Settings

__all__ = ["least_stress"]


@public_call
def least_stress(
    u_h: fem.Function,
    p_h: fem.Function,
    f: VectorData,
    *,
    nu: float | fem.Constant,
    mcs: bool = False,
    order: int | None = None,
    quadrature_degree: int | None = None,
    petsc_options: PetscOptions | None = None,
) -> fem.Function:
    """The stress of ``method="global"``, from UFL forms, with walls all round. Collective.

    It is the plain statement of the method, and many times slower than ``estimate_error``, whose
    arguments it shares. With ``mcs`` it is the MCS Stokes stress between no-slip walls.

    Returns:
        The stress, near nu ∇u, as a tensor DG function.
    """
    settings = Settings(
        order=order, quadrature_degree=quadrature_degree, solvers=Solvers(petsc_options)
    )
    problem = create_problem(u_h, p_h, f, nu, settings)
    if problem.equation.extensions or problem.projected or problem.cells.has_curved:
        raise NotImplementedError(
            "least_stress needs a constant nu and straight simplices; use estimate_error with "
            'method="global", and take its stress.'
        )
    return problem.cells.to_function(problem.nu * _solve(problem, mcs), problem.order)


def _solve(problem: Problem, mcs: bool) -> np.ndarray:
    """The Legendre coefficients (n, modes, d, d) of the least or the MCS stress, over nu."""
    msh, cells, k = problem.cells.msh, problem.cells, problem.order
    cell = msh.basix_cell()
    parts = [basix.ufl.element("BDM", cell, k), basix.ufl.element("DG", cell, k - 1)]
    space = fem.functionspace(msh, basix.ufl.mixed_element([stress_element(cell, k), *parts]))
    s, w, r = ufl.TrialFunctions(space)
    tau, v, q = ufl.TestFunctions(space)

    # The data enter by their projections, so one compiled form serves every problem.
    load = cells.to_function(problem.force, k)
    target = cells.to_function(problem.gradient[:, : problem.force.shape[1]] * (not mcs), k)
    dx, boundaries, n = ufl.dx(msh), _cell_boundaries(cells), ufl.FacetNormal(msh)

    def pairing(stress: Any, velocity: Any) -> ufl.Form:
        tangential = velocity - ufl.dot(velocity, n) * n
        return (
            ufl.dot(stress * n, tangential) * boundaries
            - ufl.inner(stress, ufl.grad(velocity)) * dx
        )

    # With this weight all blocks scale alike with the size of a cell.
    weight = 1 / abs(ufl.JacobianDeterminant(msh))
    a = ufl.inner(s, tau) * dx + pairing(tau, w) + pairing(s, v)
    a += weight * (r * ufl.div(v) + q * ufl.div(w)) * dx
    right = (ufl.inner(target, tau) - ufl.dot(load, v)) * dx
    (solution,) = problem.solvers.solve_forms(
        a, [right], _zero_dofs(space, cells), "the global stress"
    )
    return project(cells, ufl.split(solution)[0], k, 2 * k)


def _zero_dofs(space: fem.FunctionSpace, cells: Simplices) -> np.ndarray:
    """The fluxes through the walls, and one pressure in each part of the mesh; with ghosts."""
    walls = fem.locate_dofs_topological(space.sub(1), cells.dim - 1, cells.facets[cells.exterior])
    marker = fem.Function(space).x
    marker.array[walls] = 1
    marker.array[space.sub(2).dofmap.list[cells.pieces.firsts, 0]] = 1
    marker.scatter_forward()
    return np.flatnonzero(marker.array)


def _cell_boundaries(cells: Simplices) -> ufl.Measure:
    """All facets of each owned cell, seen from inside it. Unlike dS, this needs no ghosts."""
    pairs = np.indices(cells.facets.shape, dtype=np.int32).transpose(1, 2, 0)
    return ufl.Measure("ds", cells.msh, subdomain_id=1, subdomain_data=[(1, pairs.ravel())])
