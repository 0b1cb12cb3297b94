"""Reads boundary conditions from the user's own ``DirichletBC``s."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.checks import worst_place
from dolfinx_eqflux.elements.polynomials import lattice
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.conditions import Condition, Dirichlet, Pressure, Slip, Traction
from dolfinx_eqflux.problem.equation import Equation
from dolfinx_eqflux.problem.fixed_pressure import read_pressure
from dolfinx_eqflux.problem.held import Held
from dolfinx_eqflux.problem.ownership import pressure_bcs, velocity_bcs
from dolfinx_eqflux.problem.placement import Placed, Reading, named_facets
from dolfinx_eqflux.problem.steps import find_jump, intended_values
from dolfinx_eqflux.problem.traces import has_facet_means, has_moments, trace
from dolfinx_eqflux.problem.weak_walls import read_weak_walls

__all__ = ["read_boundary"]

# A normal lies along an axis if its other components are below this.
_ALONG_AXIS = 1e-7
# A field whose free dofs are of size one is fixed where it is below this.
_FIXED = 1e-9
_ORIGIN = "from bcs"


def read_boundary(
    cells: Simplices,
    u_h: fem.Function,
    p_h: fem.Function,
    equation: Equation,
    conditions: Sequence[Condition] | None,
    bcs: Sequence[fem.DirichletBC] | None,
    force: ufl.core.expr.Expr | None = None,
) -> tuple[Boundary, list[Finding]]:
    """The boundary that the user's conditions, and on the other facets ``bcs``, state. Collective.

    ``force`` is the user's f.
    """
    reading = None
    findings: list[Finding] = []
    if bcs is not None:
        held, findings = velocity_bcs(u_h, p_h, bcs)
        facets = _Exterior(cells, named_facets(cells, conditions))
        reading, openings, parallels, found = _read_velocity(u_h, held, facets, equation.symmetric)
        findings += found
        pressure, sides = pressure_bcs(p_h, bcs), np.zeros_like(openings)
        if pressure is not None:
            sides = (openings | parallels) & facets.is_fixed(pressure.loose())
        opened = [
            facets.place(Traction(None, None), openings & ~sides),
            facets.place(Pressure(0.0, None, parallel=True), parallels & ~sides),
        ]
        if pressure is not None and (pressed := facets.part(sides)).exists:
            p, found = read_pressure(u_h, p_h, force, equation, pressure, pressed)
            findings += found
            opened.append(facets.place(Pressure(p, None), openings & sides))
            opened.append(facets.place(Pressure(p, None, parallel=True), parallels & sides))
        reading = replace(reading, conditions=[*reading.conditions, *opened])
    boundary = Boundary(cells, conditions, reading)
    return boundary, findings + boundary.findings


class _Exterior(Facets):
    """All boundary facets. ``unnamed`` (F,) marks those on which ``bcs`` rule."""

    def __init__(self, cells: Simplices, named: np.ndarray) -> None:
        super().__init__(cells, cells.exterior)
        self.unnamed = ~named[cells.exterior]

    def part(self, chosen: np.ndarray) -> Facets:
        mask = self.mask.copy()
        mask[self.mask] = chosen & self.unnamed
        return Facets(self.cells, mask)

    def place(self, condition: Condition, chosen: np.ndarray) -> Placed:
        return Placed(condition, self.part(chosen).mask, _ORIGIN)

    def any(self, chosen: np.ndarray) -> bool:
        return self.cells.msh.comm.allreduce(bool((chosen & self.unnamed).any()), op=MPI.LOR)

    def nodes(self, field: fem.Function) -> np.ndarray:
        """Points that determine the field on a facet, or a Crouzeix-Raviart field's dof."""
        dim, element = self.cells.dim, field.ufl_element()
        centre = np.full((1, dim - 1), 1 / dim)
        if has_facet_means(field):
            return centre
        return np.vstack([lattice(dim - 1, max(1, element.embedded_superdegree)), centre])

    def sizes(self, field: fem.Function) -> np.ndarray:
        """Each component's largest value (F, ...); of an H(div) field, d times its normal flux."""
        points = self.nodes(field)
        values = trace(field, self, points)
        if field.ufl_element().sobolev_space == ufl.HDiv:
            values = (values * self.areas(points)).sum(axis=2, keepdims=True) * np.ones_like(values)
        return np.abs(values).max(axis=1)

    def is_fixed(self, loose: fem.Function) -> np.ndarray:
        return self.sizes(loose) < _FIXED


def _read_velocity(
    u_h: fem.Function, held: Held, facets: _Exterior, symmetric: bool
) -> tuple[Reading, np.ndarray, np.ndarray, list[Finding]]:
    """The walls and slip facets, and which facets (F,) are open or parallel. Collective."""
    cells, layout, moments = facets.cells, held.space.dofmap.dof_layout, has_moments(u_h)
    fixed, zero = facets.is_fixed(held.loose()), cells.round_off * held.largest
    moving = (facets.sizes(held.data) * fixed).max(axis=1) > zero
    intended = intended_values(held, facets)
    # A neighbour's values may override a slip facet's at its edge.
    at_zero = ~moving | (np.fmax.reduce(np.abs(intended), axis=1, initial=np.nan) <= zero)
    axes = np.abs(facets.normals) > _ALONG_AXIS
    guided = at_zero & (axes.sum(axis=1) == 1)
    walls, openings = fixed.all(axis=1), ~fixed.any(axis=1)
    slips, parallels = guided & (fixed == axes).all(axis=1), guided & (fixed != axes).all(axis=1)
    odd, findings = ~(walls | openings | slips | parallels), []

    if layout.entity_dofs(0, 0) and not layout.entity_dofs(1, 0):
        # An open facet in a corner gets fixed components from the facets around it.
        vertices = cells.local_vertices[facets.vertices]
        around, suspect = facets.touched_vertices(walls | slips)[vertices], _cornered(facets, walls)
        if cells.dim == 3:  # The corners of any box have such facets, far from any opening.
            suspect &= facets.touched_vertices(~walls)[vertices].any(axis=1)
        inherited = (odd | parallels) & around.all(axis=1)
        openings, parallels, odd = openings | inherited, parallels & ~inherited, odd & ~inherited
        findings += _linear_findings(facets.any(suspect | inherited))
    _refuse_other_patterns(facets, fixed, odd & facets.unnamed)
    if moments or layout.entity_dofs(0, 0):
        _refuse_inner_dofs(held, cells.msh.comm.allreduce(int(walls.sum())) > 0, symmetric)

    interpolated, jump = facets.any(walls & moving), ""
    if interpolated:
        note = (
            "The boundary data are the values that bcs set. To bound the error of interpolating "
            "them too, pass boundary= with the exact data."
        )
        findings.insert(0, Finding(note))
    if moments:
        conditions, found = read_weak_walls(u_h, held, facets.part(walls), symmetric)
        findings += found
    else:
        conditions = [facets.place(Dirichlet(None), walls & ~moving)]
        if interpolated:
            conditions.append(facets.place(Dirichlet(held.data), walls & moving))
            corners = _cornered(facets, walls) & (cells.dim == 3)
            jump = find_jump(held, facets, facets.unnamed, facets.part(walls), corners)
    conditions.append(facets.place(Slip(None), slips))
    return Reading(conditions, interpolated, moments, jump), openings, parallels, findings


def _linear_findings(in_doubt: bool) -> list[Finding]:
    note = (
        "With a P1 trace, an open facet whose vertices are all fixed is read as a wall. If the "
        "domain has an outlet, state it with boundary=."
    )
    doubt = (
        "With this P1 trace, bcs leave in doubt which facets in a corner are open. Pass "
        "boundary= for a guarantee."
    )
    return [Finding(note), *[Finding(doubt, Assumption.STATED)] * in_doubt]


def _refuse_inner_dofs(held: Held, walled: bool, symmetric: bool) -> None:
    """With no wall, a few dofs may pin the free motions."""
    dim = held.space.mesh.topology.dim
    motions = dim * (dim + 1) // 2 if symmetric else dim
    if held.count_inner() > (0 if walled else motions):
        raise ValueError(
            "bcs fix the velocity at interior points, as on a baffle. Only conditions on the "
            "boundary are supported; cut the obstacle out of the mesh."
        )


def _cornered(facets: Facets, walls: np.ndarray) -> np.ndarray:
    """Whether each facet is a wall that other walls meet at an angle in each of its vertices."""
    cells, normals = facets.cells, facets.normals
    corners = cells.local_vertices[facets.vertices]
    across = np.eye(cells.dim) - normals[walls, :, None] * normals[walls, None]
    sums = cells.sums(0, corners[walls], np.repeat(across[:, None], cells.dim, axis=1))
    return walls & (np.einsum("fa,fvab,fb->fv", normals, sums[corners], normals) > 0.5).all(axis=1)


def _refuse_other_patterns(facets: Facets, fixed: np.ndarray, odd: np.ndarray) -> None:
    comm, dim = facets.cells.msh.comm, facets.cells.dim
    # The pattern rides in the score, so that every rank learns it.
    score, place = worst_place(
        comm, odd * (fixed @ 2 ** np.arange(dim)), facets.coordinates.mean(axis=1)
    )
    if score > 0:
        components = " and ".join("xyz"[i] for i in range(dim) if int(score) >> i & 1)
        raise ValueError(
            f"bcs fix only the {components} component of the velocity on the facet at {place}. "
            "Supported are all components, none, the normal one alone and at zero, or the "
            "tangential ones at zero; state that facet's condition with boundary=."
        )
