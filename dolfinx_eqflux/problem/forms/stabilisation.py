"""Takes out the terms that test the strong residual: PSPG, Brezzi-Pitkäranta, SUPG and GLS."""

from dolfinx_eqflux.problem.forms.algebra import Kind, Monomial, Poly, depends, total
from dolfinx_eqflux.problem.forms.flow import Flow, test_of

__all__ = ["without_sized", "without_unsized"]


def without_sized(flow: Flow, poly: Poly) -> Poly:
    """Without all the terms that carry the same function of the cell size as a telltale term."""
    parameters = {_sizes(m) for m in poly if _is_telltale(flow, m)} - {()}
    # A smeared interface holds the cell size too: what alone multiplies ∇u:∇v is viscosity.
    parameters -= set(poly.over(flow.u(0, 1)).over(flow.v(0, 1)))
    return poly.split(lambda m: _sizes(m) in parameters)[1] if parameters else poly


def _sizes(monomial: Monomial) -> Monomial:
    return tuple(s for s in monomial if depends((s,), Kind.GEOMETRY))


def _is_telltale(flow: Flow, monomial: Monomial) -> bool:
    """Whether no Stokes problem has it: ∇p, or diffusion along a wind, against a derivative."""
    test = test_of(monomial)
    return bool(test.axes) and any(
        s.axes
        and (flow.is_p(s) or (flow.is_u(s) and s.index == test.index and s.axes != test.axes))
        for s in monomial
    )


def without_unsized(flow: Flow, poly: Poly, pressure: float) -> tuple[Poly, Poly]:
    """Without stabilisation whose parameter is a number or a Function; and its terms in ∇p.

    What multiplies ∇p against a derivative of a test function multiplies the whole strong
    residual. Its terms of low order are known from the momentum equation.

    Args:
        flow: The fields.
        poly: The integrand.
        pressure: The factor of ∇p in the strong residual.
    """
    telltales = poly.split(lambda m: test_of(m).axes and any(flow.is_p(s) and s.axes for s in m))[0]
    if not telltales:
        return poly, telltales
    rows = {test_of(m) for m in telltales}
    weights = [telltales.over(flow.p(j)) for j in flow.axes]
    strong = [
        poly.over(flow.v(j)).split(lambda m: any(map(flow.is_p, m)))[1] * (1 / pressure)
        for j in flow.axes
    ]
    expected = total(weight * part for weight, part in zip(weights, strong, strict=True))
    factors = [set(m) for weight in weights for m in weight if len(m) > 1]
    has_divergence = bool(poly.over(flow.q()).over(flow.u(0, 0)))

    def is_dropped(monomial: Monomial) -> bool:
        test = test_of(monomial)
        if test not in rows:
            return False
        if len(test.axes) > 1 or monomial in telltales:
            return True
        if test.index != flow.pressure.start:
            return any(flow.is_u(s) and len(s.axes) > 1 for s in monomial)
        if len(monomial) == 2 and any(flow.is_u(s) and not s.axes for s in monomial):
            return has_divergence  # Otherwise u·∇q is the continuity equation.
        known = monomial in expected or any(factor <= set(monomial) for factor in factors)
        return known or flow.holds_flow(monomial)

    kept = poly.split(is_dropped)[1]
    return kept - expected.split(kept.__contains__)[0], telltales
