"""Whether data can jump, as far as their expression proves that they cannot."""

from collections.abc import Iterable, Iterator

from ufl import classes

from dolfinx_eqflux.cells.ranges import is_gentle
from dolfinx_eqflux.problem.fields import is_continuous
from dolfinx_eqflux.problem.forms.algebra import Kind, Monomial, Poly, Symbol
from dolfinx_eqflux.problem.forms.flow import Flow
from dolfinx_eqflux.problem.forms.unknowns import element_at

__all__ = ["cannot_jump", "is_defined_everywhere"]

_KINKS = (
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
    classes.Sqrt,
    classes.Acos,
    classes.Asin,
)


def cannot_jump(flow: Flow, monomial: Monomial) -> bool:
    """Whether it has no jump across a surface, so that its gradient is a function. Collective."""
    if not _looks_continuous(flow, monomial):
        return False
    if all(s.kind not in (Kind.OPERATOR, Kind.INVERSE) or not s.inner for s in _within([monomial])):
        return True
    return is_gentle(flow.cells, flow.writer.scalar(Poly({monomial: 1})))


def _looks_continuous(flow: Flow, monomial: Monomial) -> bool:
    symbols = list(_within([monomial]))
    for s in symbols:
        if s.kind is Kind.GEOMETRY or isinstance(s.source, classes.Conditional | classes.Atan2):
            return False
        if s.kind in (Kind.FUNCTION, Kind.UNKNOWN):
            if s.kind is Kind.FUNCTION:
                element = element_at(s.source, s.index)
            else:
                element = flow.unknowns.field_of(s.index).element
            if s.axes or not (element.is_real or is_continuous(element)):
                return False
        inside = list(_within(m for operand in s.operands for m in operand))
        if s.kind is Kind.DERIVATIVE:
            if any(_is_kink(a) or a.kind in (Kind.FUNCTION, Kind.UNKNOWN) for a in inside):
                return False
        # atan(y/x) jumps.
        if isinstance(s.source, classes.MathFunction) and any(map(_is_pole, inside)):
            return False
    # So does x/|x|.
    return not (any(map(_is_kink, symbols)) and any(map(_is_pole, symbols)))


def is_defined_everywhere(monomial: Monomial) -> bool:
    """Whether it is free of roots, logarithms and poles."""
    partial = (classes.Sqrt, classes.Ln, classes.Acos, classes.Asin, classes.BesselFunction)
    return not any(
        isinstance(s.source, partial) or _is_pole(s) or not _exponent(s).is_integer()
        for s in _within([monomial])
    )


def _within(monomials: Iterable[Monomial]) -> Iterator[Symbol]:
    seen, pending = set(), [s for monomial in monomials for s in monomial]
    while pending:
        if (symbol := pending.pop()) not in seen:
            seen.add(symbol)
            pending += [s for operand in symbol.operands for m in operand for s in m]
            yield symbol


def _exponent(symbol: Symbol) -> float:
    """That of a power with a fixed one; otherwise 1."""
    exponent = symbol.operands[1].number if isinstance(symbol.source, classes.Power) else None
    return 1.0 if exponent is None else exponent


def _is_kink(symbol: Symbol) -> bool:
    return isinstance(symbol.source, _KINKS) or not _exponent(symbol).is_integer()


def _is_pole(symbol: Symbol) -> bool:
    singular = symbol.kind is Kind.INVERSE or isinstance(symbol.source, classes.Tan)
    return singular or _exponent(symbol) < 0
