"""Polynomials in scalar symbols: the normal form in which two spellings of a term are equal.

A symbol is a component of a test function, of the solution or of a datum, a derivative of one, or
a nonlinear function of other polynomials. Nothing is sampled, so no term can go unseen.
"""

from collections.abc import Callable, Iterable, Mapping
from enum import Enum, auto
from fractions import Fraction
from typing import Any

__all__ = [
    "JETS",
    "Kind",
    "Monomial",
    "Poly",
    "Symbol",
    "Symbols",
    "common",
    "depends",
    "leaves",
    "total",
]

# A sum has cancelled if this share of its summands is left. Assembly rounds off as much.
_CANCELLED = 1e-14


class Kind(Enum):
    """What a symbol stands for. The last four have operands."""

    TEST = auto()
    UNKNOWN = auto()
    FUNCTION = auto()
    NORMAL = auto()
    COORDINATE = auto()
    GEOMETRY = auto()
    BRACKET = auto()
    INVERSE = auto()
    DERIVATIVE = auto()
    OPERATOR = auto()


JETS = (Kind.TEST, Kind.UNKNOWN, Kind.FUNCTION)


class Symbol(int):
    """A scalar. It is a serial number, so that monomials sort and hash fast, alike on all ranks.

    Attributes:
        kind: What it stands for.
        index: Its component; for tests and unknowns, among those of all the fields.
        axes: The sorted axes along which it is differentiated.
        source: The UFL terminal or operator that it comes from, if any.
        operands: The polynomials that it is a function of.
        side: Its restriction, where the two sides of a facet may differ.
        inner: The symbols without operands that it depends on.
    """

    kind: Kind
    index: int
    axes: tuple[int, ...]
    source: Any
    operands: tuple["Poly", ...]
    side: str
    inner: frozenset["Symbol"]


Monomial = tuple[Symbol, ...]
# Exact, so that a large grad-div term leaves no round-off in a small viscosity.
Rational = Fraction | int


def _exact(value: float | Fraction) -> Rational:
    return int(value) if value.is_integer() else Fraction(value)


class Poly(dict[Monomial, Rational]):
    """The nonzero coefficients of sorted monomials. It is never changed once it is made."""

    @classmethod
    def of(cls, value: "float | Fraction | Symbol") -> "Poly":
        """A number or a symbol."""
        if isinstance(value, Symbol):
            return cls({(value,): 1})
        return cls({(): _exact(value)} if value else {})

    @property
    def number(self) -> float | None:
        """Its value, if it is a number."""
        return float(self.get((), 0)) if len(self) == (() in self) else None

    def __add__(self, other: "Poly") -> "Poly":
        return total((self, other))

    def __neg__(self) -> "Poly":
        return Poly({m: -c for m, c in self.items()})

    def __sub__(self, other: "Poly") -> "Poly":
        return self + -other

    def __mul__(self, other: "Poly | Symbol | float | Fraction") -> "Poly":
        if isinstance(other, Symbol):
            return Poly({tuple(sorted((*m, other))): c for m, c in self.items()})
        if not isinstance(other, Poly):
            other = Poly.of(other)
        if len(other) == 1 and (factor := other.get(())):
            return self if factor == 1 else Poly({m: c * factor for m, c in self.items()})
        return _collect(
            (tuple(sorted(m + n)), c * d) for m, c in self.items() for n, d in other.items()
        )

    def split(self, chosen: Callable[[Monomial], Any]) -> tuple["Poly", "Poly"]:
        """The terms that are chosen, and the others."""
        parts = Poly(), Poly()
        for monomial, coefficient in self.items():
            parts[not chosen(monomial)][monomial] = coefficient
        return parts

    def over(self, factor: Symbol) -> "Poly":
        """The terms that hold a factor, divided by it."""
        places = ((m, m.index(factor), c) for m, c in self.items() if factor in m)
        return Poly({m[:i] + m[i + 1 :]: c for m, i, c in places})

    def replace(self, values: Mapping[Symbol, "Poly"]) -> "Poly":
        """With polynomials in place of some of its factors."""
        terms = []
        for monomial, coefficient in self.items():
            term = Poly({tuple(s for s in monomial if s not in values): coefficient})
            for symbol in monomial:
                if symbol in values:
                    term = term * values[symbol]
            terms.append(term)
        return total(terms)


def _collect(terms: Iterable[tuple[Monomial, Rational]]) -> Poly:
    sums, sizes = Poly(), dict[Monomial, float]()
    for monomial, coefficient in terms:
        if monomial in sums:
            size = sizes.get(monomial) or abs(float(sums[monomial]))
            sizes[monomial] = size + abs(float(coefficient))
            sums[monomial] += coefficient
        else:
            sums[monomial] = coefficient
    for monomial, size in sizes.items():
        if abs(float(sums[monomial])) <= _CANCELLED * size:
            del sums[monomial]
    return sums


def total(polys: Iterable[Poly]) -> Poly:
    """The sum."""
    return _collect(term for poly in polys for term in poly.items())


def common(polys: list[Poly]) -> Poly:
    """The terms that all of the polynomials have."""
    differing = {monomial for other in polys[1:] for monomial in other - polys[0]}
    return polys[0].split(differing.__contains__)[1]


def leaves(monomials: Iterable[Monomial]) -> frozenset[Symbol]:
    """The symbols without operands on which some monomials, or a polynomial, depend."""
    return frozenset(
        leaf for m in monomials for s in m for leaf in (s.inner if s.operands else (s,))
    )


def depends(monomial: Monomial, kind: Kind) -> bool:
    """Whether a monomial depends on a symbol of some kind, however deep inside."""
    return any(leaf.kind is kind for leaf in leaves([monomial]))


class Symbols:
    """Makes each symbol of one reading once.

    Args:
        flat: Whether the normal is constant on each facet.
    """

    def __init__(self, flat: bool) -> None:
        self._flat = flat
        self._made: dict[tuple[Any, ...], Symbol] = {}

    def get(
        self,
        kind: Kind,
        index: int = 0,
        axes: tuple[int, ...] = (),
        source: Any = None,
        operands: tuple[Poly, ...] = (),
        side: str = "",
    ) -> Symbol:
        """The symbol with these attributes."""
        origin = source if kind is Kind.FUNCTION else type(source)
        key = (kind, index, axes, origin, side, *(frozenset(a.items()) for a in operands))
        if (symbol := self._made.get(key)) is None:
            symbol = self._made[key] = Symbol(len(self._made) + 1)
            symbol.kind, symbol.index, symbol.axes, symbol.side = kind, index, axes, side
            symbol.source, symbol.operands = source, operands
            symbol.inner = leaves(monomial for operand in operands for monomial in operand)
        return symbol

    def enclose(self, poly: Poly, kind: Kind = Kind.BRACKET) -> Poly:
        """A polynomial, or its inverse, as one term. Multiples of it share the symbol."""
        if kind is Kind.BRACKET and len(poly) < 2:
            return poly
        lead = Fraction(poly[max(poly)])
        symbol = self.get(kind, operands=(Poly({m: c / lead for m, c in poly.items()}),))
        return Poly({(symbol,): lead if kind is Kind.BRACKET else 1 / lead})

    def derivative(self, poly: Poly, axis: int) -> Poly:
        """The derivative inside the cells. That of a formula is left for UFL to work out."""
        terms = []
        for monomial, coefficient in poly.items():
            jets = tuple(s for s in monomial if s.kind in JETS)
            formula = tuple(s for s in monomial if s.kind not in JETS)
            for s in jets:
                higher = self.get(s.kind, s.index, _along(s, axis), s.source, side=s.side)
                terms.append(Poly({monomial: coefficient}).over(s) * higher)
            terms.append(Poly({jets: coefficient}) * self._of_formula(formula, axis))
        return total(terms)

    def _of_formula(self, formula: Monomial, axis: int) -> Poly:
        if not self._flat and depends(formula, Kind.NORMAL):
            raise NotImplementedError(
                "The forms hold a derivative of the normal on curved facets, as a surface tension "
                "does. Interpolate that curvature into a Function, and use it in the form."
            )
        if all(leaf.kind in (Kind.NORMAL, Kind.GEOMETRY) for leaf in leaves([formula])):
            return Poly()
        first = formula[0]
        if len(formula) == 1 and first.kind is Kind.COORDINATE:
            return Poly.of(float(first.index == axis))
        axes, operands = (axis,), (Poly({formula: 1}),)
        if len(formula) == 1 and first.kind is Kind.DERIVATIVE:
            return Poly.of(self.get(first.kind, axes=_along(first, axis), operands=first.operands))
        return Poly.of(self.get(Kind.DERIVATIVE, axes=axes, operands=operands))


def _along(symbol: Symbol, axis: int) -> tuple[int, ...]:
    return tuple(sorted((*symbol.axes, axis)))
