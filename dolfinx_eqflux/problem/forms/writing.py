"""Writes polynomials as UFL expressions again."""

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from dolfinx_eqflux.private import with_operands
from dolfinx_eqflux.problem.forms.algebra import Kind, Poly, Symbol
from dolfinx_eqflux.problem.forms.unknowns import Unknowns

__all__ = ["Writer"]

# Larger whole numbers stay floats.
_LARGEST_INTEGER = 2**31


class Writer:
    """Puts the computed solution in place of the unknowns."""

    def __init__(self, unknowns: Unknowns, domain: ufl.Mesh | None = None) -> None:
        self._unknowns, self._domain = unknowns, domain
        self._written: dict[Symbol, Expr] = {}

    def scalar(self, poly: Poly) -> Expr:
        """A polynomial without test functions."""
        summands = []
        for monomial, c in poly.items():
            # UFL takes only a power with an integer exponent for a polynomial.
            whole = c.is_integer() and abs(float(c)) < _LARGEST_INTEGER
            term = ufl.as_ufl(int(c) if whole else float(c))
            for symbol in sorted(monomial, key=lambda s: s.kind is Kind.INVERSE):
                factor = self._symbol(symbol)
                if isinstance(factor, classes.Condition):
                    return factor
                term = term / factor if symbol.kind is Kind.INVERSE else term * factor
            summands.append(term)
        return sum(summands, ufl.as_ufl(0))

    def coefficient(self, poly: Poly) -> float | Expr:
        """A number if it is one."""
        return self.scalar(poly) if poly.number is None else poly.number

    def vector(self, polys: list[Poly]) -> Expr | None:
        """``None`` if it is zero."""
        return ufl.as_vector([self.scalar(poly) for poly in polys]) if any(polys) else None

    def _symbol(self, symbol: Symbol) -> Expr:
        if symbol not in self._written:
            expr = self._undifferentiated(symbol)
            for axis in symbol.axes:
                expr = expr if isinstance(expr, classes.Zero) else expr.dx(axis)
            self._written[symbol] = expr
        return self._written[symbol]

    def _undifferentiated(self, symbol: Symbol) -> Expr:
        source, index = symbol.source, symbol.index
        if symbol.kind is Kind.OPERATOR:
            return with_operands(source, *map(self.scalar, symbol.operands))
        if symbol.operands:
            return self.scalar(symbol.operands[0])
        if symbol.kind is Kind.NORMAL:
            source = ufl.FacetNormal(self._domain)
        elif symbol.kind is Kind.UNKNOWN:
            field = self._unknowns.field_of(index)
            source, index = field.function, index - field.start
        shape = source.ufl_shape
        return source[tuple(map(int, np.unravel_index(index, shape)))] if shape else source
