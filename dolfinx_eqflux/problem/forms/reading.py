"""From the user's forms to the arguments of ``estimate_error``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_eqflux.cells.maps import coordinate_element
from dolfinx_eqflux.cells.sampling import polynomial_degree
from dolfinx_eqflux.findings import Finding
from dolfinx_eqflux.problem.conditions import Condition, Dirichlet, Pressure, Traction
from dolfinx_eqflux.problem.fields import as_vector
from dolfinx_eqflux.problem.forms import notes
from dolfinx_eqflux.problem.forms.algebra import Poly, Symbols, common, leaves, total
from dolfinx_eqflux.problem.forms.expansion import Term, expand
from dolfinx_eqflux.problem.forms.flow import LEAVE_OUT, Flow, find_flow
from dolfinx_eqflux.problem.forms.interfaces import check_interfaces, facet_fields, with_traces
from dolfinx_eqflux.problem.forms.sides import Side, Sides, bcs_of_flow
from dolfinx_eqflux.problem.forms.smoothness import cannot_jump
from dolfinx_eqflux.problem.forms.statement import blocks_of
from dolfinx_eqflux.problem.forms.subdomains import measure_name
from dolfinx_eqflux.problem.forms.tractions import Stretch, read_tractions, stretches
from dolfinx_eqflux.problem.forms.unknowns import Unknowns
from dolfinx_eqflux.problem.forms.volume import Volume
from dolfinx_eqflux.problem.placement import as_conditions
from dolfinx_eqflux.problem.quantities import Force, Torque, as_quantities

__all__ = ["Reading", "read_forms"]


@dataclass(frozen=True)
class Reading:
    """What the forms state.

    Attributes:
        u_h: The velocity, a part of the user's solution.
        p_h: The pressure, of either sign.
        arguments: The keyword arguments of ``estimate_error``, ``f`` among them.
        findings: What was left out or frozen.
        prestress: The part τ of the stress in a term (τ, ∇v) of the left side that is known and may
            jump, so that no force can state it; or ``None``.
    """

    u_h: fem.Function
    p_h: fem.Function
    arguments: dict[str, Any]
    findings: tuple[Finding, ...]
    prestress: ufl.core.expr.Expr | None = None


def read_forms(equation: Any, w: Any, bcs: Any, options: dict[str, Any]) -> Reading:
    """Read the problem that some forms discretise. Collective; nothing is compiled.

    Args:
        equation: ``a == L``, ``F == 0``, or ``(a, L)`` with forms or nested lists of them.
        w: The mixed solution, or the sequence of its blocks.
        bcs: The solve's ``DirichletBC``s.
        options: Arguments of ``estimate_error``, each of which overrides what the forms say.
    """
    blocks, unknowns = blocks_of(equation), Unknowns(w)
    msh = (w if isinstance(w, fem.Function) else w[0]).function_space.mesh
    straight = coordinate_element(msh).degree == 1 and msh.topology.cell_name() != "hexahedron"
    symbols = Symbols(flat=straight)
    terms = expand(blocks, unknowns, symbols)
    flow = find_flow(terms, unknowns, symbols)
    bcs, stated = bcs_of_flow(flow, bcs), as_conditions(options.get("boundary"))
    in_cells, on_boundary, between_cells = _by_measure(flow, terms)
    volume = Volume(flow, in_cells)
    density, advection = _convection(flow, volume)
    windy = any(advection)
    check_interfaces(flow, [*between_cells, *on_boundary], windy)
    force, loose, rough = _load(flow, volume, "f" in options)
    if any(map(any, rough)) and any(isinstance(c, Traction | Pressure) for c in stated):
        raise NotImplementedError(
            "The load on grad(v) or div(v) may jump, so it is unclear whether a Traction or a "
            "Pressure in boundary includes its part. Leave those out: the forms' own are read."
        )
    by_parts = loose + volume.part(lambda region: region.boundary)

    parts = []
    if on_boundary or by_parts or volume.transposed or facet_fields(flow):
        sides = Sides(flow, bcs, stated)
        _require_stated(flow, sides)
        parts, stated = list(stretches(flow, sides, on_boundary)), sides.conditions
    symmetric, conditions, tractions = _natural_conditions(flow, volume, parts, by_parts, windy)

    linearised = volume.vector(lambda region: region.linearised)
    frozen = [a + b for a, b in zip(advection, linearised, strict=True)]
    if "convection" in options:
        frozen = linearised
    reaction, write = volume.part(lambda region: region.reaction), flow.writer
    if "f" not in options:
        f = write.vector([a - b for a, b in zip(force, frozen, strict=True)])
    elif any(frozen):
        f = as_vector("f", options["f"], flow.msh) - write.vector(frozen)
    else:
        f = options["f"]
    read = {"nu": write.coefficient(volume.viscosity), "bcs": bcs}
    read |= {"symmetric": True} if symmetric else {}
    read |= {"alpha": write.coefficient(reaction)} if reaction else {}
    read |= {"convection": density} if density else {}
    arguments = read | options | {"f": f, "boundary": [*stated, *conditions] or None}

    data = {"nu": [volume.viscosity], "alpha": [reaction], "f": sum(rough, force)}
    findings = [*volume.findings, *notes.of_scale(volume.scale), *notes.of_wind(frozen, linearised)]
    for name in (name for name in data if name not in options):
        findings += notes.of_data(flow, name, data[name])
    findings += notes.of_data(flow, "boundary", tractions)
    prestress = _prestress(flow, rough, arguments)
    u_h, p_h = flow.velocity.function, flow.pressure.function
    return Reading(u_h, p_h, arguments, tuple(findings), prestress)


def _by_measure(flow: Flow, terms: list[Term]) -> list[list[Term]]:
    """The flow's own terms in cells, on the boundary and between cells."""
    groups: dict[str, list[Term]] = {"cell": [], "exterior_facet": [], "interior_facet": []}
    for term in terms:
        kind, here = (
            term.integral.integral_type(),
            term.integral.ufl_domain() == flow.velocity.domain,
        )
        term = with_traces(flow, term)
        poly = flow.own(term.poly)
        foreign = any(flow.is_foreign(leaf) for leaf in leaves(poly))
        if poly and (foreign or not here):
            remedy = "Interpolate data onto the velocity's mesh, and integrate there. " + LEAVE_OUT
            flow.refuse("a term that involves another mesh", poly, measure_name(term), remedy)
        if poly and kind not in groups:
            remedy = "Forces on points and lines have no finite energy. " + LEAVE_OUT
            flow.refuse("a term on vertices or edges", poly, measure_name(term), remedy)
        # A term between cells that has cancelled may still tell of a membrane.
        if poly or (here and kind == "interior_facet" and not term.poly):
            groups[kind].append(Term(poly, term.integral, term.tags))
    return list(groups.values())


def _convection(flow: Flow, volume: Volume) -> tuple[float, list[Poly]]:
    """The density of ρ(u·∇)u if it is a positive number; otherwise the term, to be frozen."""
    advection = volume.vector(lambda region: region.advection)
    density = advection[0].over(flow.u(1)).over(flow.u(0, 1)).number or 0.0
    plain = (total(Poly.of(flow.u(k)) * flow.u(i, k) for k in flow.axes) for i in flow.axes)
    gaps = (a - b * density for a, b in zip(advection, plain, strict=True))
    if density > 0 and not any(gaps):
        return density, [Poly() for _ in flow.axes]
    return 0.0, advection


def _load(flow: Flow, volume: Volume, given: bool) -> tuple[list[Poly], Poly, list[list[Poly]]]:
    """f with the divergence of a known stress, its term on the boundary, and its part that jumps.

    An f that is ``given`` stands for all of the load inside the domain.
    """
    force, axes = [-part for part in volume.vector(lambda region: region.force)], flow.axes
    boundary, rough = Poly(), []
    for i in axes:
        row = [t.split(lambda m: given or cannot_jump(flow, m)) for t in volume.stress[i]]
        force[i] += total(flow.symbols.derivative(row[k][0], k) for k in axes)
        boundary += total(row[k][0] * flow.n(k) for k in axes) * flow.v(i)
        rough.append([part for _, part in row])
    return force, boundary, rough


def _prestress(
    flow: Flow, rows: list[list[Poly]], arguments: dict[str, Any]
) -> ufl.core.expr.Expr | None:
    skew = total((rows[i][k] - rows[k][i]) * flow.v(i, k) for i in flow.axes for k in flow.axes)
    if skew and arguments.get("symmetric"):
        remedy = "With a symmetric stress, write ufl.sym of it, or make it continuous."
        flow.refuse("a known stress that may jump and is not symmetric", skew * 0.5, "dx", remedy)
    # A multiple of the identity only changes what the pressure means, however it jumps. It is
    # left out where it would cost the guarantee, unless a quantity holds the pressure.
    isotropic = common([rows[i][i] for i in flow.axes])
    wanted = as_quantities(arguments.get("quantities")).values()
    if polynomial_degree(flow.writer.scalar(isotropic)) is None:
        if not any(isinstance(quantity, Force | Torque) for quantity in wanted):
            rows = [[t - isotropic * (i == k) for k, t in enumerate(rows[i])] for i in flow.axes]
    if not any(map(any, rows)):
        return None
    return ufl.as_matrix([[flow.writer.scalar(entry) for entry in row] for row in rows])


def _require_stated(flow: Flow, sides: Sides) -> None:
    stated = bool(np.isin(sides.kinds, (Side.STATED, Side.STATED_SLIP)).all())
    # The walls are known only to the bcs of those unknowns, so "the rest" may not be open.
    stated &= all(c.facets is not None or isinstance(c, Dirichlet) for c in sides.conditions)
    if facet_fields(flow) and not all(flow.msh.comm.allgather(stated)):
        raise NotImplementedError(
            "w has unknowns on facets, whose boundary conditions are not read. State the whole "
            "boundary with boundary=, as boundary=[Traction(t, facets), Dirichlet(g)]."
        )


def _natural_conditions(
    flow: Flow, volume: Volume, parts: list[Stretch], by_parts: Poly, windy: bool
) -> tuple[bool, list[Condition], list[Poly]]:
    """Whether the stress is symmetric, the conditions that the forms state, and their data.

    For a constant c, the term c(∇uᵀ, ∇v) acts on the boundary alone. So the curl-curl form, and
    the symmetric one with its outlet's correction, are the problem for ∇u.
    """
    transposed, refusal = volume.transposed, None
    if volume.symmetric:
        try:
            return True, *read_tractions(flow, parts, by_parts, volume.scale, windy)
        except NotImplementedError as error:
            refusal = error
    term = total(
        transposed * flow.u(k, i) * flow.n(k) * flow.v(i) for i in flow.axes for k in flow.axes
    )
    if transposed.number is None:
        if refusal:
            raise refusal
        what = "a factor of grad(u).T that varies, and is not that of grad(u)"
        flow.refuse(what, transposed * flow.u(1, 0) * flow.v(0, 1), "dx")
    try:
        return False, *read_tractions(flow, parts, by_parts + term, volume.scale, windy)
    except NotImplementedError as error:
        raise refusal or error from None
