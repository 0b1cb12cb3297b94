"""Reads the equations on a set of cells on which the same integrals act."""

from dataclasses import dataclass

from dolfinx_eqflux.problem.forms.algebra import (
    Kind,
    Monomial,
    Poly,
    common,
    depends,
    leaves,
    total,
)
from dolfinx_eqflux.problem.forms.flow import LEAVE_OUT, Flow, test_of
from dolfinx_eqflux.problem.forms.stabilisation import without_sized, without_unsized

__all__ = ["SOURCE", "Region", "read_region"]

SOURCE = (
    "Only div u = 0 is covered. In a θ-scheme, write the constraint for the new velocity alone. "
    + LEAVE_OUT
)
_AXISYMMETRIC = (
    "Only Cartesian coordinates are covered; solve on the three-dimensional domain for a bound."
)


@dataclass(frozen=True)
class Region:
    """The terms of the left side, in the forms' own scale.

    Attributes:
        pressure: The factor of ∇p.
        viscosity: That of ∇u in the stress,
        transposed: and that of ∇uᵀ.
        stress: The rest of the stress, by rows.
        reaction: α.
        wind: b in (b·∇)u.
        advection: (b·∇)u, with any multiple of u div b.
        linearised: Other terms in u that come with a frozen wind.
        force: -f.
        boundary: What integrating by parts has left on the boundary.
        mass: The factor of p in the continuity equation, over those of div u and of ∇p.
        diffusion: The same for Δp, where no cell size shows it to be a stabilisation.
        stabilised: Whether a stabilisation was left out.
    """

    pressure: float
    viscosity: Poly
    transposed: Poly
    stress: list[list[Poly]]
    reaction: Poly
    wind: list[Poly]
    advection: list[Poly]
    linearised: list[Poly]
    force: list[Poly]
    boundary: Poly
    mass: Poly
    diffusion: Poly
    stabilised: bool


def read_region(flow: Flow, integrand: Poly) -> Region:
    """Place every term of an integrand, or raise."""
    axes, poly = flow.axes, without_sized(flow, integrand)
    stabilised = len(poly) < len(integrand)
    weak, strong = _pressure_factors(flow, poly)
    poly, telltales = without_unsized(flow, poly, weak + strong)
    divergence, mass, boundary = _read_continuity(flow, poly)
    pressure = total(
        (Poly.of(flow.p(i)) * flow.v(i) * strong - Poly.of(flow.p()) * flow.v(i, i) * weak)
        for i in axes
    )
    momentum = flow.solenoidal(
        poly.split(lambda m: test_of(m).index != flow.q().index)[0] - pressure
    )
    boundary += flow.normal_test * flow.p() * strong
    if higher := momentum.split(lambda m: len(test_of(m).axes) > 1)[0]:
        flow.refuse("second derivatives of the test function", higher, "dx")

    # Convection in conservative or skew-symmetric form is integrated by parts.
    sources = [momentum.over(flow.v(i)) for i in axes]
    fluxes = [[momentum.over(flow.v(i, k)) for k in axes] for i in axes]
    for i in axes:
        for k in axes:
            carried, fluxes[i][k] = fluxes[i][k].split(lambda m: _order_in_u(flow, m) == 0)
            sources[i] -= flow.solenoidal(flow.symbols.derivative(carried, k))
            boundary += carried * flow.n(k) * flow.v(i)
    viscosity, transposed, stress = _read_stress(flow, fluxes)
    if any(test_of(m).index != flow.q().index for m in telltales) and any(map(any, stress)):
        flow.refuse("a stabilisation that does not match its residual", telltales, "dx")

    # The rotational and EMAC forms add ∇|u|²/2, which joins the pressure.
    if head := sources[0].get(tuple(sorted((flow.u(1), flow.u(1, 0))))):
        energy = total(Poly.of(flow.u(k)) * flow.u(k) for k in axes) * head * 0.5
        sources = [sources[i] - flow.solenoidal(flow.symbols.derivative(energy, i)) for i in axes]
        boundary += flow.normal_test * energy
    scale = 1 / (divergence * (weak + strong))
    return Region(
        weak + strong,
        viscosity,
        transposed,
        stress,
        *_read_sources(flow, sources),
        boundary,
        mass * scale,
        telltales.over(flow.q(0)).over(flow.p(0)) * scale,
        stabilised or bool(telltales),
    )


def _order_in_u(flow: Flow, monomial: Monomial) -> int:
    """The highest derivative of the velocity among its factors; -1 if it has none."""
    return max((len(s.axes) for s in monomial if flow.is_u(s)), default=-1)


def _has_flow_factor(flow: Flow, monomial: Monomial) -> bool:
    return any(flow.is_u(s) or flow.is_p(s) for s in monomial)


def _number(flow: Flow, factor: Poly, term: Poly) -> float:
    """A factor of the pressure or of the divergence, which must be constant."""
    if factor.number is not None:
        return factor.number
    if {s.kind for s in leaves(factor)} == {Kind.COORDINATE} and len(leaves(factor)) == 1:
        flow.refuse(
            "a weight like that of an axisymmetric flow", factor * term, "dx", _AXISYMMETRIC
        )
    flow.refuse(
        "a varying weight on the pressure or the divergence",
        factor * term,
        "dx",
        "Porosities, densities and axisymmetric weights are not covered there. " + LEAVE_OUT,
    )


def _pressure_factors(flow: Flow, poly: Poly) -> tuple[float, float]:
    """Those of -p div v and of ∇p·v."""
    terms = Poly.of(flow.p()) * flow.v(0, 0), Poly.of(flow.p(0)) * flow.v(0)
    weak = -_number(flow, poly.over(flow.p()).over(flow.v(0, 0)), terms[0])
    strong = _number(flow, poly.over(flow.p(0)).over(flow.v(0)), terms[1])
    if weak and strong:
        flow.refuse("the pressure twice", terms[1] * strong - terms[0] * weak, "dx")
    if not (weak or strong):
        raise ValueError(
            "The equation has no pressure term on some cells. Integrate it over the whole mesh, "
            "or solve on a submesh of the fluid."
        )
    return weak, strong


def _read_continuity(flow: Flow, poly: Poly) -> tuple[float, Poly, Poly]:
    """The factors of div u and of p, and what integrating by parts leaves on the boundary."""
    q, axes = flow.q(), flow.axes
    rows = poly.split(lambda m: test_of(m).index == q.index)[0]
    strong = _number(flow, rows.over(q).over(flow.u(0, 0)), Poly.of(q) * flow.u(0, 0))
    weak = _number(flow, rows.over(flow.q(0)).over(flow.u(0)), Poly.of(flow.q(0)) * flow.u(0))
    if strong == weak:
        raise ValueError(
            "The equation has no term q*div(u) on some cells. Integrate it over the whole mesh, "
            "or solve on a submesh of the fluid."
        )
    rest = flow.solenoidal(rows - total(Poly.of(flow.q(i)) * flow.u(i) for i in axes) * weak)
    mass = rest.over(q).over(flow.p())
    rest -= mass * q * flow.p()
    rest = rest.split(lambda m: _is_multiplier(flow, m))[1]
    if radial := rest.split(lambda m: _order_in_u(flow, m) == 0 and depends(m, Kind.COORDINATE))[0]:
        flow.refuse("a term like that of an axisymmetric flow", radial, "dx", _AXISYMMETRIC)
    if rest:
        flow.refuse("a source in the continuity equation", rest, "dx", SOURCE)
    return strong - weak, mass, total(Poly.of(q) * flow.u(i) * flow.n(i) for i in axes) * weak


def _is_multiplier(flow: Flow, monomial: Monomial) -> bool:
    """Whether it is q times a real unknown, which fixes the pressure's mean."""
    others = [s for s in monomial if s != flow.q()]
    if len(others) != 1 or others[0].kind is not Kind.UNKNOWN:
        return False
    return bool(flow.unknowns.field_of(others[0].index).element.is_real)


def _read_stress(flow: Flow, fluxes: list[list[Poly]]) -> tuple[Poly, Poly, list[list[Poly]]]:
    """The factors of ∇u and of ∇uᵀ, and the rest."""
    axes = flow.axes
    viscosity, transposed = fluxes[0][1].over(flow.u(0, 1)), fluxes[0][1].over(flow.u(1, 0))
    rest = [
        [
            fluxes[i][k] - flow.solenoidal(viscosity * flow.u(i, k) + transposed * flow.u(k, i))
            for k in axes
        ]
        for i in axes
    ]
    # A multiple of the identity only changes what the pressure means.
    isotropic = common([rest[i][i] for i in axes]).split(flow.holds_flow)[0]
    for i in axes:
        rest[i][i] -= isotropic
    left = total(rest[i][k] * flow.v(i, k) for i in axes for k in axes)
    if odd := left.split(lambda m: _has_flow_factor(flow, m))[0]:
        remedy = "Only a scalar viscosity is covered. " + LEAVE_OUT
        flow.refuse("an anisotropic viscosity, or a stress of another kind", odd, "dx", remedy)
    if not viscosity:
        raise ValueError(
            "The equation has no viscous term in u on some cells. Darcy's law and formulations "
            "for the stress are not covered by certify; state a Stokes problem to estimate_error."
        )
    return viscosity, transposed, rest


def _read_sources(
    flow: Flow, sources: list[Poly]
) -> tuple[Poly, list[Poly], list[Poly], list[Poly], list[Poly]]:
    """α, the wind, the advection, what else a linearisation has left, and -f."""
    axes = flow.axes
    wind = [sources[int(k == 0)].over(flow.u(int(k == 0), k)) for k in axes]
    advection = [total(wind[k] * flow.u(i, k) for k in axes) for i in axes]
    sources = [sources[i] - flow.solenoidal(advection[i]) for i in axes]
    reaction = common([sources[i].over(flow.u(i)) for i in axes])
    reaction = reaction.split(lambda m: _order_in_u(flow, m) < 1)[0]
    parts = [
        (sources[i] - reaction * flow.u(i)).split(lambda m: _has_flow_factor(flow, m)) for i in axes
    ]
    if any(wind):
        spreading, reaction = reaction.split(lambda m: any(s.axes for s in m))
        advection = [advection[i] + spreading * flow.u(i) for i in axes]

    def is_linearised(monomial: Monomial) -> bool:
        """Whether it may be (u·∇)b, or belong to the rotational form of a frozen wind."""
        if _order_in_u(flow, monomial) == 0:
            return any(s.axes and s.kind is not Kind.TEST for s in monomial)
        return _order_in_u(flow, monomial) == 1 and any(wind)

    odd = total(parts[i][0] * flow.v(i) for i in axes).split(is_linearised)[1]
    if odd and all(_order_in_u(flow, m) == 0 for m in odd):
        remedy = "Only a scalar alpha is covered. " + LEAVE_OUT
        flow.refuse("an anisotropic drag or a Coriolis force", odd, "dx", remedy)
    if odd:
        flow.refuse("a term that is no part of a Stokes problem", odd, "dx")
    return reaction, wind, advection, [part[0] for part in parts], [part[1] for part in parts]
