"""The Stokes solver."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_eqflux.cells.geometry import check_mesh
from dolfinx_eqflux.cells.projection import project
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.checks import check_count
from dolfinx_eqflux.data_types import PetscOptions, VectorData
from dolfinx_eqflux.elements.bdm import bdm_interpolation
from dolfinx_eqflux.elements.polynomials import constant_mode, num_modes, padded, traces
from dolfinx_eqflux.petsc import Solvers
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.conditions import Condition
from dolfinx_eqflux.problem.equation import create_equation
from dolfinx_eqflux.problem.fields import as_vector
from dolfinx_eqflux.problem.load import Load, project_load
from dolfinx_eqflux.problem.motions import balance_load
from dolfinx_eqflux.problem.walls import WallValues
from dolfinx_eqflux.stokes.constraints import held_directions, held_dofs, wall_velocity
from dolfinx_eqflux.stokes.pairs import Pair, create_pair

__all__ = ["solve_stokes"]


def solve_stokes(
    msh: mesh.Mesh,
    f: VectorData,
    *,
    nu: float | fem.Constant,
    pair: str,
    boundary: Sequence[Condition] | None = None,
    quadrature_degree: int | None = None,
    petsc_options: PetscOptions | None = None,
) -> tuple[fem.Function, fem.Function]:
    """Solve -nu Δu + ∇p = f, div u = 0. Collective.

    Args:
        msh: A connected mesh of triangles or tetrahedra.
        f: A UFL expression, ``Function``, ``Constant``, tuple of numbers, or ``None`` for zero.
        nu: The viscosity.
        pair: ``"SV"`` (on a barycentric mesh), ``"P20"``, ``"P31"`` (both 2D), ``"P2B"``, or
            ``"TH"``, the only one that is not pressure-robust.
        boundary: The conditions; facets that none names are no-slip.
        quadrature_degree: For ``f``; by default exact for polynomials and generous otherwise.
        petsc_options: Options on top of a direct solve with MUMPS.

    Returns:
        The velocity and the pressure. Where the conditions leave a constant free, the mean is zero.
    """
    check_mesh(msh)
    check_count("quadrature_degree", quadrature_degree, 1)
    solvers = Solvers(petsc_options)
    cells = Simplices(msh)
    equation, force = create_equation(cells, nu), as_vector("f", f, msh)
    chosen, conditions = create_pair(pair, cells), Boundary(cells, boundary)
    load = project_load(conditions, force, equation, chosen.order, quadrature_degree)
    load = balance_load(conditions, equation, load)[0]
    space = fem.functionspace(msh, chosen.element)
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    # The unknown pressure is h p / nu, so the matrix is balanced in any units.
    size = fem.Constant(msh, _mean(cells, cells.diameters, np.ones_like(cells.volumes)))
    right = ufl.dot(_cell_load(conditions, load, chosen), v)

    given = None
    if conditions.velocity.pieces:
        data = WallValues(conditions, load.force, 0.0, quadrature_degree)
        given = wall_velocity(data, fem.functionspace(msh, chosen.element.sub_elements[0]))
        # Taylor-Hood in 3D cannot keep the fluxes; what it lets in is spread over the domain.
        leak = 0.0 if conditions.openings.exists else _field_mean(cells, ufl.div(given), 3)
        right += q * (ufl.div(given) - fem.Constant(msh, leak)) / size
        right -= ufl.inner(ufl.grad(given), ufl.grad(v))
    (solution,) = solvers.solve_forms(
        (ufl.inner(ufl.grad(u), ufl.grad(v)) - (p * ufl.div(v) + q * ufl.div(u)) / size) * ufl.dx,
        [right * ufl.dx],
        held_dofs(space, conditions),
        "the Stokes problem",
        None if conditions.all_walls else held_directions(space, conditions),
    )

    u_h, p_h = map(_separate, solution.split())
    u_h.name, p_h.name = "u", "p"
    if given is not None:
        u_h.x.array[:] += given.x.array
    if conditions.floating.any():
        u_h.x.array.reshape(-1, cells.dim)[:] -= conditions.floating[0] @ _field_mean(cells, u_h, 4)
    if not conditions.openings.exists:
        p_h.x.array[:] -= _field_mean(cells, p_h, chosen.order)
    p_h.x.array[:] *= equation.nu / size.value
    return u_h, p_h


def _mean(cells: Simplices, values: np.ndarray, weights: np.ndarray) -> Any:
    return cells.msh.comm.allreduce(weights @ values) / cells.msh.comm.allreduce(weights.sum())


def _field_mean(cells: Simplices, field: ufl.core.expr.Expr, degree: int) -> Any:
    means = project(cells, field, 0, degree)[:, 0] * constant_mode(cells.dim)
    return _mean(cells, means, cells.volumes)


def _cell_load(boundary: Boundary, load: Load, pair: Pair) -> fem.Function:
    """The DG field g with (g, v) = (f, Rv) + (t_n, Rv·n) + (t_t, v); R is the reconstruction."""
    cells, openings = boundary.cells, boundary.openings
    degree = pair.element.sub_elements[0].embedded_superdegree
    to_facets = traces(cells.dim, degree)
    force = padded(load.force, to_facets.shape[2])
    traction = padded(load.traction[:, : to_facets.shape[1]], to_facets.shape[1])
    if pair.reconstructed:
        # R commutes with the Piola map, so its transpose acts on the reference cell.
        interpolation = bdm_interpolation(cells.dim, pair.order, degree)
        reference = (load.force @ cells.jacobians).reshape(-1, len(interpolation)) @ interpolation
        force = reference.reshape(force.shape) @ cells.inverses
        high = traction[:, num_modes(cells.dim - 1, pair.order) :]
        high -= openings.normal_parts(high)
    ratios = openings.determinants / cells.determinants[openings.owners]
    force += openings.to_cells(to_facets[openings.corners].mT @ traction * ratios[:, None, None])
    return cells.to_function(force, degree)


def _separate(part: fem.Function) -> fem.Function:
    """A part of a mixed function in a space of its own.

    In DOLFINx 0.11, ``collapse`` loses the orientation of a cubic vector space's edge dofs.
    """
    mixed = part.function_space
    space = fem.functionspace(mixed.mesh, mixed.ufl_element())
    function = fem.Function(space)
    blocks = function.x.array.reshape(-1, space.dofmap.bs)
    shape = (*space.dofmap.list.shape, space.dofmap.bs)
    blocks[space.dofmap.list] = part.x.array[mixed.dofmap.list].reshape(shape)
    return function
