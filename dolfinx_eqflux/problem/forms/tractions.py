"""Reads the boundary's terms as tractions, and refuses those that are something else."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_eqflux.problem.conditions import Condition, Pressure, Traction
from dolfinx_eqflux.problem.forms.algebra import Monomial, Poly, Symbol, total
from dolfinx_eqflux.problem.forms.expansion import Term
from dolfinx_eqflux.problem.forms.flow import LEAVE_OUT, Flow, test_of
from dolfinx_eqflux.problem.forms.sides import Side, Sides
from dolfinx_eqflux.problem.forms.subdomains import (
    covered,
    distinct_rows,
    is_everywhere,
    measure_name,
)

__all__ = ["Stretch", "read_tractions", "stretches"]

# Unit normals in general position. A term that vanishes for them does so for every normal.
_GENERIC = np.array([[0.4131, -0.7297, 0.5449], [-0.8363, -0.2939, 0.4643]])
_STATE_IT = (
    "State the condition on those facets with boundary=, as boundary=[Dirichlet(g, facets)], "
    "[Slip(facets)] or [Traction(t, facets)]."
)


@dataclass(frozen=True)
class Stretch:
    """Boundary facets that are alike in their conditions and their integrals.

    Attributes:
        facets: The rank's own.
        side: What is fixed on them.
        direction: As in ``Sides``.
        pressure_fixed: Whether ``bcs`` fix the pressure there.
        poly: The sum of the integrands.
        measure: The names of their measures.
    """

    facets: np.ndarray
    side: Side
    direction: int
    pressure_fixed: bool
    poly: Poly
    measure: str


def stretches(flow: Flow, sides: Sides, terms: list[Term]) -> Iterator[Stretch]:
    """The parts of the boundary on which the forms have a say. Collective."""
    counts = [
        np.ones_like(sides.kinds) if is_everywhere(t) else covered(t, flow.msh)[sides.facets]
        for t in terms
    ]
    traits = np.column_stack([sides.kinds, sides.directions, sides.pressure_fixed, *counts])
    rows, labels = distinct_rows(flow.msh.comm, traits.astype(np.int64))
    for label, (kind, direction, pressure_fixed, *row) in enumerate(rows):
        if kind not in (Side.WALL, Side.STATED):
            acting = [(term, count) for term, count in zip(terms, row, strict=True) if count]
            poly = total(term.poly * count for term, count in acting)
            name = " + ".join(dict.fromkeys(measure_name(term) for term, _ in acting)) or "ds"
            facets = sides.facets[labels == label]
            yield Stretch(facets, Side(kind), direction, bool(pressure_fixed), poly, name)


def read_tractions(
    flow: Flow, parts: list[Stretch], by_parts: Poly, scale: float, windy: bool
) -> tuple[list[Condition], list[Poly]]:
    """The conditions that the forms state, and their data.

    Args:
        flow: The fields.
        parts: The parts of the boundary.
        by_parts: What the cells' terms leave on the whole boundary, scaled.
        scale: The factor of the forms.
        windy: Whether the equation has a frozen wind.
    """
    conditions: list[Condition] = []
    data = []
    for part in parts:
        poly = flow.solenoidal(part.poly * (1 / scale) + by_parts)
        if part.pressure_fixed:
            poly = poly.split(lambda m: test_of(m).index == flow.pressure.start)[1]
        if part.side in (Side.SLIP, Side.STATED_SLIP):
            # A wind is taken not to cross a slip wall.
            poly = poly.split(lambda m: windy and flow.is_convective(m, windy))[1]
            for free in _on_slip(flow, poly, part.direction):
                _check(flow, part, free, windy)
                if free:
                    remedy = "A slip wall must be free of friction and load. " + LEAVE_OUT
                    flow.refuse("a tangential traction on a slip wall", free, part.measure, remedy)
            continue
        if part.side is Side.PARALLEL:
            poly = _on_parallel(flow, poly, part.direction)
        elif part.side is Side.OTHER and poly:
            what = "a term on facets where bcs fix only some components of the velocity"
            flow.refuse(what, poly, part.measure, _STATE_IT)
        _check(flow, part, poly, windy)
        traction = [-poly.over(flow.v(i)) for i in flow.axes]
        if poly and part.side is Side.PARALLEL:
            axis, backwards = divmod(part.direction - 1, 2)
            pressure = flow.writer.coefficient(traction[axis] * (1.0 if backwards else -1.0))
            conditions.append(Pressure(pressure, part.facets, parallel=True))
        elif poly:
            conditions.append(Traction(flow.writer.vector(traction), part.facets))
        # Where bcs fix the pressure, its values are data.
        data += [t.split(lambda m: any(map(flow.is_p, m)))[1] for t in traction]
    return conditions, data


def _check(flow: Flow, part: Stretch, poly: Poly, windy: bool) -> None:
    """Accept only terms t·v in which t is known, or comes from convection."""

    def is_weak(monomial: Monomial) -> bool:
        test = test_of(monomial)
        if test.axes or test.index == flow.pressure.start:
            return True
        return any(flow.is_u(s) and s.axes for s in monomial)

    if weak := poly.split(is_weak)[0]:
        what = "Nitsche's terms, or others that change the natural condition"
        remedy = _STATE_IT + (" " + LEAVE_OUT) * (part.side is Side.STATED_SLIP)
        flow.refuse(what, weak, part.measure, remedy)
    pressures, poly = poly.split(lambda m: any(map(flow.is_p, m)))
    if pressures and not part.pressure_fixed:
        what = "a natural condition without the pressure, as inner(grad(p), v) gives"
        flow.refuse(what, pressures, part.measure, "Write -p*div(v) in the solve. " + _STATE_IT)
    if robin := poly.split(lambda m: flow.holds_flow(m) and not flow.is_convective(m, windy))[0]:
        remedy = "Robin conditions are not covered. If it is a penalty: " + _STATE_IT
        if part.side is Side.STATED_SLIP:
            remedy = "Robin conditions, such as Navier's slip, are not covered. " + LEAVE_OUT
        flow.refuse("a Robin term", robin, part.measure, remedy)


def _axis_normal(flow: Flow, direction: int) -> tuple[int, dict[Symbol, Poly]]:
    axis, backwards = divmod(direction - 1, 2)
    return axis, {flow.n(i): Poly.of((i == axis) * (-1.0) ** backwards) for i in flow.axes}


def _on_parallel(flow: Flow, poly: Poly, direction: int) -> Poly:
    """With the tangential velocity at zero, and so ∂u_n/∂n too."""
    axis, values = _axis_normal(flow, direction)
    for field in (flow.u, flow.v):
        for i in (i for i in flow.axes if i != axis):
            values |= {field(i, k): Poly() for k in flow.axes if k != axis} | {field(i): Poly()}
    return poly.replace(values | {flow.u(axis, axis): Poly()})


def _on_slip(flow: Flow, poly: Poly, direction: int) -> Iterator[Poly]:
    """With the normal velocity at zero, for the facets' normal or for any."""
    if direction:
        axis, values = _axis_normal(flow, direction)
        for field in (flow.u, flow.v):
            values |= {field(axis, k): Poly() for k in flow.axes if k != axis}
            values[field(axis)] = Poly()
        yield poly.replace(values)
        return
    for generic in _GENERIC[:, : len(flow.axes)]:
        normal = (generic / np.linalg.norm(generic)).tolist()
        values = {flow.n(i): Poly.of(normal[i]) for i in flow.axes}
        for field in (flow.u, flow.v):
            values[field(0)] = total(
                Poly.of(field(i)) * (-normal[i] / normal[0]) for i in flow.axes[1:]
            )
        yield poly.replace(values)
