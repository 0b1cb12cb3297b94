"""The checks on values: that u_h is continuous, and that the wall data can be met."""

import numpy as np

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.checks import require, worst_place
from dolfinx_eqflux.elements.polynomials import facet_points, hats, lattice, legendre
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.problem.traces import WALL_SHARE, allowed_misses, trace
from dolfinx_eqflux.problem.walls import WallValues

__all__ = ["check_conformity", "check_walls"]

# Polynomials from facet moments that differ by this share of their size stand for a jump.
_JUMP_SHARE = 0.5


def check_walls(problem: Problem) -> tuple[WallValues | None, list[Finding]]:
    """The Dirichlet data, or ``None`` if they are zero and u_h has them. Collective.

    u_h must vanish where no condition is given, as nearly as its method lets it.
    """
    boundary, rule = problem.boundary, problem.settings.quadrature_degree
    if boundary.plain:
        speed = check_conformity(problem)
        if speed <= tolerances.INTERPOLATION_ROUND_OFF * problem.speed:
            return None, []
        return WallValues(boundary, problem.force, problem.speed, rule), []
    walls = WallValues(boundary, problem.force, problem.speed, rule)
    check_conformity(problem, bool(walls.jump))
    return walls, _judge_data(walls)


def check_conformity(problem: Problem, data_jump: bool = False) -> float:
    """The largest component of u_h on unnamed facets. Collective.

    Raises if that is no slight miss, if the mesh has a fold, or if u_h jumps against its element.
    If the data jump, no u_h can meet them, so facets that touch a named wall are let off.
    """
    cells, degree, boundary = problem.cells, problem.velocity_degree, problem.boundary
    require(
        problem.comm,
        not cells.jumps(np.ones(cells.facets.shape))[~cells.exterior].any(),
        "The mesh is folded: two cells lie on the same side of their facet. Mesh again.",
    )
    on_facet = lattice(cells.dim - 1, degree)
    # A projection is joined by the lifting anyway, so no jump can spoil that bound.
    if not (problem.broken or problem.projected):
        nodes = facet_points(on_facet)
        values = legendre(degree, nodes.reshape(-1, cells.dim)).T @ problem.velocity
        jumps = np.abs(cells.jumps(values.reshape(-1, *nodes.shape)))
        require(
            problem.comm,
            jumps[~cells.exterior].max(initial=0.0) <= cells.round_off * problem.speed,
            "u_h is discontinuous. Call u_h.x.scatter_forward() if its ghost values are stale. "
            "For a mixed function w pass w.sub(0): collapse() can lose the orientation of edge "
            "dofs.",
        )
    unnamed = Facets(cells, boundary.unnamed)
    allowed = np.full((len(unnamed), 1), WALL_SHARE * problem.speed)
    speeds = np.abs(trace(problem.u_h, unnamed, on_facet)).max(axis=2)
    if problem.broken and unnamed.exists:
        allowed = allowed_misses(problem.u_h, unnamed, on_facet, problem.speed)[:, None]
        # Penalties go by a cell's height, so the short side of a stretched cell is held loosely.
        areas = np.linalg.norm(cells.normals(unnamed.owners), axis=2)
        allowed *= np.maximum(areas.max(axis=1) / unnamed.determinants / 2, 1.0)[:, None]
    wrong = speeds > allowed
    if data_jump:
        named = Facets(cells, boundary.walls.mask & ~unnamed.mask).touched_vertices()
        wrong[named[cells.local_vertices[unnamed.vertices]].any(axis=1)] = False
    places = hats(on_facet) @ unnamed.coordinates
    speed, place = worst_place(problem.comm, speeds * wrong, places)
    if speed:
        raise ValueError(
            f"u_h is not zero on the boundary where no condition names it: a component reaches "
            f"{speed:.3g} at {place}. Pass the solve's own conditions as bcs=bcs, or state them "
            "as in boundary=[Dirichlet(g, inlet), Traction(None, outlet)]."
        )
    return worst_place(problem.comm, speeds, places)[0]


def _judge_data(walls: WallValues) -> list[Finding]:
    reading = walls.boundary.reading
    if reading.moments and walls.jump and walls.jump_share < _JUMP_SHARE:
        note = (
            "The Dirichlet data are known only by their moments on each facet, as in bcs or an "
            "H(div) Function, and their polynomials do not join. The estimate is for an average. "
            "For a guarantee, pass boundary= with a UFL expression or a Lagrange Function."
        )
        return [Finding(note, Assumption.STATED)]
    if place := reading.jump or walls.jump:
        other = "have a part that a slip or parallel facet forbids there"
        if reading.jump:
            other = "vary there faster than the mesh can tell from a jump"
        note = (
            f"The Dirichlet data jump near {place}, or {other}. With a jump the error is "
            "infinite, though the indicators still show where to refine. For a true bound, make "
            "the data continuous: let a lid or a plug inflow fall to zero at its ends, over a few "
            "cells."
        )
        advice = " If they are continuous, pass them with boundary=." * bool(reading.jump)
        return [Finding(note + advice, Assumption.SOLVABLE)]
    if walls.unbounded:
        note = (
            f"The Dirichlet data could not be bounded near {walls.unbounded}: they may jump, "
            "ripple or be singular there. Refine, write them without 0/0, or interpolate them "
            "into a Function."
        )
        return [Finding(note, Assumption.RESOLVED)]
    if not walls.removed:
        return []
    source, remedy = "The Dirichlet data seem to", "balance them, or raise quadrature_degree"
    if reading.interpolated:
        source, remedy = "The values that bcs set", "pass boundary= with the exact data"
    note = (
        f"{source} have a net flux of {walls.removed:.1e} out of a closed domain, so no solution "
        f"has them. The bound is for data with that flux removed; for a guarantee, {remedy}."
    )
    return [Finding(note, Assumption.SOLVABLE)]
