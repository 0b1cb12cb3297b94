"""Reads the pressure's term and the continuity equation."""

from dolfinx_eqflux.problem.forms.algebra import Kind, Monomial, Poly, depends, leaves, total
from dolfinx_eqflux.problem.forms.flow import LEAVE_OUT, Flow, test_of

__all__ = ["find_old_divergence", "pressure_factors", "read_continuity"]

_AXISYMMETRIC = (
    "Only Cartesian coordinates are covered; solve on the three-dimensional domain for a bound."
)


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


def pressure_factors(flow: Flow, poly: Poly) -> tuple[float, float]:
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


def find_old_divergence(flow: Flow, poly: Poly) -> Poly:
    """The part in u₀ of q div(θu + (1 - θ)u₀), if the momentum equation has (u - u₀)·v."""
    row, first = poly.over(flow.q()), poly.over(flow.v(0))
    for (slope, *others), factor in (term for term in row.items() if term[0]):
        if others or slope.axes != (0,) or not flow.is_iterate(slope):
            continue
        get, start, old = flow.symbols.get, slope.index, slope.source
        stepped = first.over(flow.u(0)) and first.over(get(Kind.FUNCTION, start, (), old))
        if stepped and factor * row.get((flow.u(0, 0),), 0) > 0:
            slopes = (Poly.of(get(Kind.FUNCTION, start + i, (i,), old)) for i in flow.axes)
            return total(slopes) * factor * flow.q()
    return Poly()


def read_continuity(flow: Flow, poly: Poly) -> tuple[float, Poly, Poly]:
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
    if radial := rest.split(lambda m: flow.order_in_u(m) == 0 and depends(m, Kind.COORDINATE))[0]:
        flow.refuse("a term like that of an axisymmetric flow", radial, "dx", _AXISYMMETRIC)
    if rest:
        flow.refuse(
            "a source in the continuity equation",
            rest,
            "dx",
            "Only div u = 0 is covered. " + LEAVE_OUT,
        )
    return strong - weak, mass, total(Poly.of(q) * flow.u(i) * flow.n(i) for i in axes) * weak


def _is_multiplier(flow: Flow, monomial: Monomial) -> bool:
    """Whether it is q times a real unknown, which fixes the pressure's mean."""
    others = [s for s in monomial if s != flow.q()]
    if len(others) != 1 or others[0].kind is not Kind.UNKNOWN:
        return False
    return bool(flow.unknowns.field_of(others[0].index).element.is_real)
