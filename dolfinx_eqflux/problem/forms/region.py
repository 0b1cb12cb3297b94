"""Reads the equations on a set of cells on which the same integrals act."""

from dataclasses import dataclass

from dolfinx_eqflux.problem.forms.algebra import (
    Kind,
    Monomial,
    Poly,
    common,
    total,
)
from dolfinx_eqflux.problem.forms.constraint import (
    find_old_divergence,
    pressure_factors,
    read_continuity,
)
from dolfinx_eqflux.problem.forms.flow import LEAVE_OUT, Flow, test_of
from dolfinx_eqflux.problem.forms.stabilisation import without_sized, without_unsized

__all__ = ["Region", "read_region"]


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
        old_divergence: The term in the old velocity that a θ-scheme's constraint has.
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
    old_divergence: Poly


def read_region(flow: Flow, integrand: Poly) -> Region:
    """Place every term of an integrand, or raise."""
    axes, poly = flow.axes, without_sized(flow, integrand)
    stabilised = len(poly) < len(integrand)
    weak, strong = pressure_factors(flow, poly)
    poly, telltales = without_unsized(flow, poly, weak + strong)
    old_divergence = find_old_divergence(flow, poly)
    poly -= old_divergence
    divergence, mass, boundary = read_continuity(flow, poly)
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
            carried, fluxes[i][k] = fluxes[i][k].split(lambda m: flow.order_in_u(m) == 0)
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
        old_divergence,
    )


def _has_flow_factor(flow: Flow, monomial: Monomial) -> bool:
    return any(flow.is_u(s) or flow.is_p(s) for s in monomial)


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
    reaction = reaction.split(lambda m: flow.order_in_u(m) < 1)[0]
    parts = [
        (sources[i] - reaction * flow.u(i)).split(lambda m: _has_flow_factor(flow, m)) for i in axes
    ]
    if any(wind):
        spreading, reaction = reaction.split(lambda m: any(s.axes for s in m))
        advection = [advection[i] + spreading * flow.u(i) for i in axes]

    def is_linearised(monomial: Monomial) -> bool:
        """Whether it may be (u·∇)b, or belong to the rotational form of a frozen wind."""
        if flow.order_in_u(monomial) == 0:
            return any(s.axes and s.kind is not Kind.TEST for s in monomial)
        return flow.order_in_u(monomial) == 1 and any(wind)

    odd = total(parts[i][0] * flow.v(i) for i in axes).split(is_linearised)[1]
    if odd and all(flow.order_in_u(m) == 0 for m in odd):
        remedy = "Only a scalar alpha is covered. " + LEAVE_OUT
        flow.refuse("an anisotropic drag or a Coriolis force", odd, "dx", remedy)
    if odd:
        flow.refuse("a term that is no part of a Stokes problem", odd, "dx")
    return reaction, wind, advection, [part[0] for part in parts], [part[1] for part in parts]
