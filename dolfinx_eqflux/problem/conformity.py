"""The check that the velocity's values are continuous, and zero where no condition is given."""

import numpy as np

from dolfinx_eqflux.elements.polynomials import facet_points, hats, lattice, legendre
from dolfinx_eqflux.problem.facets import Facets
from dolfinx_eqflux.problem.fields import require, worst_place
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["check_conformity"]


def check_conformity(problem: Problem, data_jump: bool = False) -> None:
    """Raise on every rank unless u_h is in H¹ and vanishes on the unnamed facets.

    If the data jump, no u_h can meet them, so facets that touch a named wall are let off.
    """
    cells, degree, boundary = problem.cells, problem.velocity_degree, problem.boundary
    on_facet = lattice(cells.dim - 1, degree)
    nodes = facet_points(on_facet)
    values = legendre(degree, nodes.reshape(-1, cells.dim)).T @ problem.velocity
    tolerance = cells.round_off * problem.speed
    jumps = np.abs(cells.jumps(values.reshape(-1, *nodes.shape)))
    require(
        problem.comm,
        jumps[~cells.exterior].max(initial=0.0) <= tolerance,
        "u_h is discontinuous. Call u_h.x.scatter_forward() if its ghost values are stale. For a "
        "mixed function w pass w.sub(0): collapse() can lose the orientation of edge dofs.",
    )
    unnamed = Facets(cells, boundary.unnamed)
    speeds = jumps[unnamed.mask].max(axis=2)
    if data_jump:
        named = boundary.touches(Facets(cells, boundary.walls.mask & ~unnamed.mask))
        speeds[named[cells.local_vertices[unnamed.vertices]].any(axis=1)] = 0.0
    speed, place = worst_place(problem.comm, speeds, hats(on_facet) @ unnamed.coordinates)
    if speed > tolerance:
        raise ValueError(
            f"u_h is not zero on the boundary where no condition names it: a component reaches "
            f"{speed:.3g} at {place}. Pass the solve's own conditions as bcs=bcs, or state them "
            "as in boundary=[Dirichlet(g, inlet), Traction(None, outlet)]."
        )
