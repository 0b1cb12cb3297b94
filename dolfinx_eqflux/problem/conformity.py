"""The checks on values: that u_h is continuous, and that the wall data can be met."""

import numpy as np

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.checks import require, worst_place
from dolfinx_eqflux.elements.polynomials import facet_points, hats, lattice, legendre
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.problem.walls import WallValues

__all__ = ["check_conformity", "check_walls"]


def check_walls(problem: Problem) -> tuple[WallValues | None, list[Finding]]:
    """The Dirichlet data, if any condition is given; u_h must vanish where none is."""
    if problem.boundary.plain:
        check_conformity(problem)
        return None, []
    walls = WallValues(
        problem.boundary,
        problem.force,
        problem.speed,
        problem.settings.quadrature_degree,
        problem.from_bcs,
    )
    check_conformity(problem, walls.jumps)
    findings = []
    if walls.jumps:
        findings.append(
            Finding(
                "The Dirichlet data jump, or have a normal part where they meet a slip wall, so "
                "the error is infinite. The indicators still show where to refine; for a true "
                "bound, make the data continuous.",
                Assumption.SOLVABLE,
            )
        )
    if walls.removed:
        findings.append(
            Finding(
                f"The values that bcs set have a net flux of {walls.removed:.1e} out of a closed "
                "domain, so no solution has them. The bound is for data with that flux removed; "
                "pass boundary= with the exact data for a guarantee.",
                Assumption.SOLVABLE,
            )
        )
    return walls, findings


def check_conformity(problem: Problem, data_jump: bool = False) -> None:
    """Raise unless the mesh has no fold, and u_h is in H¹ and zero on unnamed facets.

    If the data jump, no u_h can meet them, so facets that touch a named wall are let off.
    """
    cells, degree, boundary = problem.cells, problem.velocity_degree, problem.boundary
    require(
        problem.comm,
        not cells.jumps(np.ones(cells.facets.shape))[~cells.exterior].any(),
        "The mesh is folded: two cells lie on the same side of their facet. Mesh again.",
    )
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
        named = Facets(cells, boundary.walls.mask & ~unnamed.mask).touched_vertices()
        speeds[named[cells.local_vertices[unnamed.vertices]].any(axis=1)] = 0.0
    speed, place = worst_place(problem.comm, speeds, hats(on_facet) @ unnamed.coordinates)
    if speed > tolerance:
        raise ValueError(
            f"u_h is not zero on the boundary where no condition names it: a component reaches "
            f"{speed:.3g} at {place}. Pass the solve's own conditions as bcs=bcs, or state them "
            "as in boundary=[Dirichlet(g, inlet), Traction(None, outlet)]."
        )
