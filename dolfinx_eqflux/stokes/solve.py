"""The Stokes solver."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la, mesh

from dolfinx_eqflux.elements.bdm import bdm_interpolation
from dolfinx_eqflux.petsc import solve_forms
from dolfinx_eqflux.problem.fields import as_force, as_viscosity, check_count, check_mesh
from dolfinx_eqflux.problem.load import load_degree, project_load
from dolfinx_eqflux.problem.simplices import Simplices
from dolfinx_eqflux.stokes.pairs import Pair, create_pair

__all__ = ["solve_stokes"]


def solve_stokes(
    msh: mesh.Mesh,
    f: Any,
    *,
    nu: float | fem.Constant,
    pair: str,
    quadrature_degree: int | None = None,
    petsc_options: dict[str, Any] | None = None,
) -> tuple[fem.Function, fem.Function]:
    """Solve -nu Δu + ∇p = f, div u = 0, with no-slip walls. Collective.

    Args:
        msh: A connected mesh of triangles or tetrahedra.
        f: A UFL expression, ``Function``, ``Constant``, tuple of numbers, or ``None`` for zero.
        nu: The viscosity.
        pair: ``"SV"`` (on a barycentric mesh), ``"P20"``, ``"P31"`` (both 2D), ``"P2B"``, or
            ``"TH"``, the only one that is not pressure-robust.
        quadrature_degree: For ``f``; by default exact for polynomials and generous otherwise.
        petsc_options: Options on top of a direct solve with MUMPS.

    Returns:
        The velocity, and the pressure with mean zero.
    """
    check_mesh(msh)
    viscosity, force = as_viscosity(nu), as_force(f, msh)
    check_count("quadrature_degree", quadrature_degree, 1)
    cells = Simplices(msh)
    chosen = create_pair(pair, cells)
    space = fem.functionspace(msh, chosen.element)
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    # The unknown pressure is h p / nu, so the matrix is balanced in any units.
    size = msh.comm.allreduce(cells.diameters.sum()) / msh.comm.allreduce(len(cells.diameters))
    coupling = (p * ufl.div(v) + q * ufl.div(u)) / fem.Constant(msh, size)
    (solution,) = solve_forms(
        (ufl.inner(ufl.grad(u), ufl.grad(v)) - coupling) * ufl.dx,
        [ufl.dot(_load(cells, force, viscosity, chosen, quadrature_degree), v) * ufl.dx],
        _held_dofs(space),
        "the Stokes problem",
        petsc_options,
    )
    u_h, p_h = map(_separate, solution.split())
    u_h.name, p_h.name = "u", "p"
    weights = cells.determinants
    means = cells.project(p_h, 0, chosen.order)[:, 0] / np.sqrt(1 / cells.dim / (cells.dim - 1))
    mean = msh.comm.allreduce(weights @ means) / msh.comm.allreduce(weights.sum())
    p_h.x.array[:] = (p_h.x.array - mean) * viscosity / size
    return u_h, p_h


def _load(
    cells: Simplices, f: ufl.core.expr.Expr, nu: float, pair: Pair, quadrature_degree: int | None
) -> fem.Function:
    """The DG field g with (g, v) = (f / nu, Rv) for all velocities v; R is the reconstruction."""
    degree = pair.element.sub_elements[0].embedded_superdegree
    load = project_load(cells, f, pair.order, load_degree(f, pair.order, quadrature_degree)) / nu
    if pair.reconstructed:
        # R commutes with the Piola map, so its transpose acts on the reference cell.
        interpolation = bdm_interpolation(cells.dim, pair.order, degree)
        reference = (load @ cells.jacobians).reshape(-1, len(interpolation)) @ interpolation
        shape = (-1, interpolation.shape[1] // cells.dim, cells.dim)
        return cells.to_function(reference.reshape(shape) @ np.linalg.inv(cells.jacobians), degree)
    return cells.to_function(load, degree)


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


def _held_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """The velocity's dofs on the walls, and one of the pressure's to fix its constant."""
    topology = space.mesh.topology
    held = la.vector(space.dofmap.index_map)
    walls = mesh.exterior_facet_indices(topology)
    held.array[fem.locate_dofs_topological(space.sub(0), topology.dim - 1, walls)] = 1.0
    first, end = topology.index_map(topology.dim).local_range
    if first == 0 and end > 0:
        held.array[space.sub(1).dofmap.cell_dofs(0)[0]] = 1.0
    held.scatter_reverse(la.InsertMode.add)
    held.scatter_forward()
    return np.flatnonzero(held.array)
