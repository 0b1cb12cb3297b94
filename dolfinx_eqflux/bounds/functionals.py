"""Each quantity as the data of its adjoint problem, and the part of it that a field gives."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_eqflux.bounds.measure import Measure
from dolfinx_eqflux.bounds.walls import RigidMotion, guided_data, transposed_force
from dolfinx_eqflux.bounds.work import Field, Interval, Work, traction_work
from dolfinx_eqflux.cells.facet_data import FacetData
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.fields import as_vector
from dolfinx_eqflux.problem.placement import Reading, facet_mask
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.problem.quantities import FlowRate, Force, Integral, Quantity, Torque

__all__ = ["JUMP", "Functional", "create_functional"]

JUMP = Finding(
    "The facets end in the middle of a wall, where the force has no finite-energy bound: the "
    "adjoint's data jump. The value is an estimate. For an interval, take the whole of a body or "
    "of a connected wall.",
    Assumption.SOLVABLE,
)


@dataclass(frozen=True)
class Functional:
    """A quantity J, which is ``known(s)`` + ν̄ (r_s(u*) + a(u - s, u* - s*)) for any admissible s.

    The adjoint u* solves the primal's equation, without its convection, for these data.

    Attributes:
        force: The adjoint's f.
        boundary: The primal's kinds of condition, with the adjoint's data.
        known: J(s), or what of J the data give.
        scale: The factor of the adjoint's terms besides ν̄.
        quadratic: Whether J is the dissipation, which is a(s, s) - a(u - s, u - s) more.
    """

    force: ufl.core.expr.Expr
    boundary: Boundary
    known: Callable[[Measure, Field], Interval]
    scale: float = 1.0
    quadratic: bool = False
    findings: list[Finding] = field(default_factory=list)


def create_functional(problem: Problem, name: str, quantity: Quantity) -> Functional:
    """Check a quantity, and state its adjoint problem. Collective."""
    label, msh, boundary = f"quantities[{name!r}]", problem.msh, problem.boundary
    zero = as_vector(label, None, msh)
    if isinstance(quantity, Integral):
        weight = as_vector(f"{label}'s weight", quantity.weight, msh)
        degree = problem.lifting_degree
        return Functional(weight, _with_data(boundary), lambda m, s: Work(m, weight, degree).on(s))
    if isinstance(quantity, FlowRate):
        facets = _facets(problem, label, quantity.facets)

        sizes = problem.speed * facets.determinants

        def flow(_: Measure, s: Field) -> Interval:
            fluxes = facets.fluxes(s.traces(facets))
            return Interval.total(problem, fluxes, 0 * fluxes, np.abs(fluxes) + sizes)

        push = [(ufl.FacetNormal(msh), facets.mask & boundary.openings.mask)]
        return Functional(zero, _with_data(boundary, traction=push), flow)

    if problem.prestress is not None:
        raise NotImplementedError(
            f"{label}: with a load on grad(v) or div(v) that may jump, the stress is not that of "
            "the fluid alone, so only FlowRate and Integral are enclosed."
        )
    if isinstance(quantity, Force | Torque):
        return _wall_functional(problem, label, quantity)
    adjoint = _with_data(boundary)
    adjoint.traction = boundary.traction
    return Functional(problem.frozen_force, adjoint, lambda *_: Interval(), 2.0, quadratic=True)


def _wall_functional(problem: Problem, label: str, quantity: Force | Torque) -> Functional:
    """-∫ σn·φ for a rigid motion φ. The adjoint has φ as its data wherever a velocity is given."""
    cells, boundary, equation = problem.cells, problem.boundary, problem.equation
    facets, motion = _facets(problem, label, quantity.facets), _motion(cells.dim, label, quantity)
    traces = motion.traces(facets)
    nets = cells.pieces.sums(facets.fluxes(traces), facets.owners)
    sizes = cells.pieces.sums(facets.norms(traces) * np.sqrt(facets.determinants), facets.owners)
    if (np.abs(nets) > boundary.round_off * sizes)[boundary.closed].any():
        raise ValueError(
            f"{label} depends on the pressure's constant, which is free in a closed domain. Take "
            "the facets of a whole body, or give one side a Pressure or a Traction."
        )
    guided, jumps = guided_data(boundary, facets, motion)
    findings = [JUMP] * jumps
    loose = boundary.openings.mask | boundary.slips.mask * (
        motion.turns or not equation.viscosity.uniform
    )
    if not equation.symmetric and (
        problem.comm.allreduce(int((facets.mask & loose).sum()))
        or _slip_meets_opening(boundary, facets, motion)
    ):
        note = (
            "Without symmetric=True, the part ν∇uᵀn of the force on these open or slip facets does "
            "not follow from the data. It is estimated from the solution."
        )
        findings.append(Finding(note, Assumption.ADMISSIBLE))

    def known(_: Measure, s: Field) -> Interval:
        openings = boundary.openings
        given = motion.traces(openings) * facets.mask[openings.mask, None, None]
        total = -problem.nu * traction_work(problem, given)
        return total if equation.symmetric else total + transposed_force(problem, facets, motion, s)

    data = [(motion.expression(problem.msh), facets.mask & boundary.walls.mask)]
    zero = as_vector(label, None, problem.msh)
    adjoint = _with_data(boundary, velocity=data)
    adjoint.guided_values = guided
    return Functional(zero, adjoint, known, findings=findings)


def _slip_meets_opening(boundary: Boundary, facets: Facets, motion: RigidMotion) -> bool:
    """Whether a slip facet that the motion presses on ends at an open one. Collective."""
    slips, cells = boundary.slips, boundary.cells
    traces = motion.traces(slips)
    pressed = slips.norms(slips.normal_parts(traces)) > boundary.round_off * slips.norms(traces)
    ends = (
        slips.touched_vertices(pressed & facets.mask[slips.mask])
        & boundary.openings.touched_vertices()
    )
    return bool(cells.msh.comm.allreduce(int(ends.sum())))


def _with_data(boundary: Boundary, velocity: Any = (), traction: Any = ()) -> Boundary:
    adjoint = copy.copy(boundary)
    adjoint.reading, adjoint.plain = Reading(), False
    adjoint.velocity = FacetData("The adjoint's velocity", boundary.walls, velocity)
    adjoint.traction = FacetData("The adjoint's traction", boundary.openings, traction)
    return adjoint


def _facets(problem: Problem, label: str, indices: Any) -> Facets:
    facets = Facets(problem.cells, facet_mask(problem.cells, indices, label))
    if not facets.exists:
        raise ValueError(f"{label} has no facets; check the tag or the marker that found them.")
    return facets


def _motion(dim: int, label: str, quantity: Force | Torque) -> RigidMotion:
    def vector(part: str, value: Any, size: int = dim, zero: bool = False) -> np.ndarray:
        array = np.asarray(value.value if isinstance(value, fem.Constant) else value)
        if array.dtype.kind not in "iuf" or array.shape != (size,) or not np.isfinite(array).all():
            raise ValueError(f"{label}: {part} must be {size} finite numbers, not {value!r}.")
        if not (zero or array.any()):
            raise ValueError(f"{label}: {part} is zero; pass a unit vector.")
        return array.astype(float)

    if isinstance(quantity, Force):
        return RigidMotion(
            vector("direction", quantity.direction), np.zeros((dim, dim)), np.zeros(dim)
        )
    if quantity.axis is None and dim == 3:
        raise ValueError(f"{label}: a Torque in 3D needs an axis, such as axis=(0, 0, 1).")
    axis = vector("axis", (0, 0, 1) if quantity.axis is None else quantity.axis, 3)
    if dim == 2 and axis[:2].any():
        raise ValueError(f"{label}: in 2D the axis is (0, 0, 1); leave it out.")
    spin = np.cross(axis, np.eye(3)).T[:dim, :dim].copy()
    return RigidMotion(np.zeros(dim), spin, vector("centre", quantity.centre, zero=True))
