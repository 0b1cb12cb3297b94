"""Finds the velocity and the pressure among the fields, and names their symbols."""

from functools import cached_property
from typing import NoReturn

from dolfinx import mesh

from dolfinx_eqflux.cells.geometry import check_mesh
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.problem.forms.algebra import (
    Kind,
    Monomial,
    Poly,
    Symbol,
    Symbols,
    depends,
    leaves,
    total,
)
from dolfinx_eqflux.problem.forms.expansion import Term
from dolfinx_eqflux.problem.forms.unknowns import Field, Unknowns, element_at
from dolfinx_eqflux.problem.forms.writing import Writer

__all__ = ["LEAVE_OUT", "Flow", "find_flow", "test_of"]

LEAVE_OUT = (
    "If it does not change the problem that you mean, leave it out of the forms that you pass to "
    "certify."
)
_TERMS_SHOWN = 3
_LONGEST_FACTOR = 60


def test_of(monomial: Monomial) -> Symbol:
    """The test function of a term."""
    return next(s for s in monomial if s.kind is Kind.TEST)


class Flow:
    """The velocity u and the pressure p, with their test functions v and q."""

    def __init__(
        self, unknowns: Unknowns, symbols: Symbols, velocity: Field, pressure: Field
    ) -> None:
        self.unknowns, self.symbols = unknowns, symbols
        self.velocity, self.pressure = velocity, pressure
        self.msh: mesh.Mesh = velocity.block.function_space.mesh
        self.axes = range(velocity.shape[0])
        self.writer = Writer(unknowns, velocity.domain)

    def u(self, i: int, *axes: int) -> Symbol:
        """A component of the velocity, or a derivative of it."""
        return self.symbols.get(Kind.UNKNOWN, self.velocity.start + i, axes)

    def v(self, i: int, *axes: int) -> Symbol:
        """The same of its test function."""
        return self.symbols.get(Kind.TEST, self.velocity.start + i, axes)

    def p(self, *axes: int) -> Symbol:
        """The pressure, or a derivative of it."""
        return self.symbols.get(Kind.UNKNOWN, self.pressure.start, axes)

    def q(self, *axes: int) -> Symbol:
        """The same of its test function."""
        return self.symbols.get(Kind.TEST, self.pressure.start, axes)

    def n(self, i: int) -> Symbol:
        """A component of the outward normal."""
        return self.symbols.get(Kind.NORMAL, i)

    @cached_property
    def cells(self) -> Simplices:
        """The mesh's simplices, for the few terms whose values must be looked at. Collective."""
        check_mesh(self.msh)
        return Simplices(self.msh)

    @cached_property
    def normal_test(self) -> Poly:
        """v·n."""
        return total(Poly.of(self.v(i)) * self.n(i) for i in self.axes)

    def is_u(self, symbol: Symbol) -> bool:
        """Whether it is the velocity or a derivative of it."""
        return symbol.kind is Kind.UNKNOWN and symbol.index in self.velocity.components

    def is_p(self, symbol: Symbol) -> bool:
        """Whether it is the pressure or a derivative of it."""
        return symbol.kind is Kind.UNKNOWN and symbol.index == self.pressure.start

    def is_foreign(self, symbol: Symbol) -> bool:
        """Whether it is a function on another mesh than the velocity's."""
        if symbol.kind is Kind.UNKNOWN:
            return bool(self.unknowns.field_of(symbol.index).domain != self.velocity.domain)
        return (
            symbol.kind is Kind.FUNCTION
            and symbol.source.function_space.ufl_domain() != self.velocity.domain
        )

    def is_iterate(self, symbol: Symbol) -> bool:
        """Whether it is a Function in the velocity's element, as an earlier solution is."""
        if symbol.kind is not Kind.FUNCTION:
            return False
        return bool(element_at(symbol.source, symbol.index) == self.velocity.element)

    def order_in_u(self, monomial: Monomial) -> int:
        """The highest derivative of the velocity among its factors; -1 if it has none."""
        return max((len(s.axes) for s in monomial if self.is_u(s)), default=-1)

    def holds_flow(self, monomial: Monomial) -> bool:
        """Whether it depends on the velocity or the pressure, however deep inside."""
        return any(self.is_u(s) or self.is_p(s) for s in leaves([monomial]))

    def is_convective(self, monomial: Monomial, windy: bool) -> bool:
        """Whether a term on facets is like (b·n) u·v. Only if ``windy`` may b be other than u."""
        normals = sum(s.kind is Kind.NORMAL for s in monomial)
        if self.order_in_u(monomial) != 0 or normals > 1 or not depends(monomial, Kind.NORMAL):
            return False
        return windy or sum(self.holds_flow((s,)) for s in monomial) > 1

    def own(self, poly: Poly) -> Poly:
        """The terms of the momentum and continuity equations."""
        rows = (*self.velocity.components, self.pressure.start)
        return poly.split(lambda m: test_of(m).index in rows)[0]

    def solenoidal(self, poly: Poly) -> Poly:
        """Its value for div u = 0, written without ∂u₀/∂x₀."""
        others = total(Poly.of(self.u(i, i)) for i in self.axes[1:])
        return poly.replace({self.u(0, 0): -others})

    def refuse(self, what: str, poly: Poly, measure: str, remedy: str = LEAVE_OUT) -> NoReturn:
        """Raise an error that shows a term."""
        raise NotImplementedError(f"The equation has {what}: {self.show(poly)} {measure}. {remedy}")

    def show(self, poly: Poly) -> str:
        """Its first terms, by components."""
        terms = [
            "*".join(
                [f"{float(c):.6g}", *map(self._name, sorted(m, key=lambda s: s.kind is Kind.TEST))]
            )
            for m, c in list(poly.items())[:_TERMS_SHOWN]
        ]
        return "(" + " + ".join(terms + ["..."] * (len(poly) > _TERMS_SHOWN)) + ")"

    def _name(self, symbol: Symbol) -> str:
        if symbol.kind not in (Kind.TEST, Kind.UNKNOWN):
            text = str(self.writer.scalar(Poly.of(symbol)))
            text = text if len(text) <= _LONGEST_FACTOR else text[:_LONGEST_FACTOR] + "..."
            return f"({text})" if " " in text else text
        test, index = symbol.kind is Kind.TEST, symbol.index
        if index in self.velocity.components:
            name = f"{'uv'[test]}[{index - self.velocity.start}]"
        elif index == self.pressure.start:
            name = "pq"[test]
        else:
            name = f"{'test' if test else 'w'}[{index}]"
        return name + "".join(f".dx({axis})" for axis in symbol.axes)


def find_flow(terms: list[Term], unknowns: Unknowns, symbols: Symbols) -> Flow:
    """The two fields that the divergence couples, in both directions."""
    couplings = set()
    for term in (t for t in terms if t.integral.integral_type() == "cell"):
        for monomial in term.poly:
            factors = [s for s in monomial if s.kind is Kind.UNKNOWN]
            if len(factors) == 1:
                test = test_of(monomial)
                couplings.add((test.index, factors[0].index, test.axes + factors[0].axes))
    if not couplings:
        raise ValueError(
            "The equation holds neither a trial function nor w. Pass a == L, or F == 0 with the "
            "very Function that F was written with, not a copy."
        )
    pairs = [
        (u, p)
        for u in unknowns.fields
        for p in unknowns.fields
        if u.shape == (u.block.function_space.mesh.geometry.dim,)
        and p.shape == ()
        and all(
            {(k, p.start, (i,)), (p.start, k, (i,))} <= couplings
            for i, k in enumerate(u.components)
        )
    ]
    if len(pairs) != 1:
        raise ValueError(
            f"The equation has {'several pairs' if pairs else 'no pair'} of a vector and a scalar "
            "field that the divergence couples, as in p*div(v) and q*div(u). Pass the forms of "
            "one Stokes problem, or state it to estimate_error, as after a splitting scheme."
        )
    return Flow(unknowns, symbols, *pairs[0])
