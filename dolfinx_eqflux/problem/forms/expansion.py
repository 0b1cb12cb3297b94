"""Expands UFL integrands into polynomials."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_eqflux.private import with_operands
from dolfinx_eqflux.problem.forms.algebra import Kind, Poly, Symbols, leaves, total
from dolfinx_eqflux.problem.forms.statement import Block, has_trial
from dolfinx_eqflux.problem.forms.unknowns import Unknowns
from dolfinx_eqflux.problem.forms.writing import Writer

__all__ = ["Term", "expand"]

_TRANSPARENT = (classes.Variable, classes.Conj, classes.Real)
_VARIATIONS = (classes.CoefficientDerivative, classes.VariableDerivative)
_NONLINEAR = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Power,
    classes.Condition,
    classes.MinValue,
    classes.MaxValue,
)
_STRUCTURE = (Kind.TEST, Kind.UNKNOWN, Kind.NORMAL)


@dataclass(frozen=True)
class Term:
    """An integral of the residual.

    Attributes:
        poly: Its integrand. On interior facets, it is that for a smooth solution and test function.
        integral: The user's integral.
        tags: The subdomain data that DOLFINx uses for it.
    """

    poly: Poly
    integral: ufl.Integral
    tags: Any


def expand(blocks: list[Block], unknowns: Unknowns, symbols: Symbols) -> list[Term]:
    """The integrals of the residual, in which trial functions and ``w`` are one. Collective."""
    places = _place_functions(blocks, unknowns)
    linear = any(has_trial(block.form) for block in blocks)
    terms = []
    for block in blocks:
        arguments = block.form.arguments()
        if {a.number() for a in arguments} not in ({0}, {0, 1}):
            raise ValueError(
                "equation must hold forms with a test function. For an energy E, pass "
                "ufl.derivative(E, w) == 0."
            )
        if linear and _holds_solution(block.form, places):
            if _holds_solution(ufl.rhs(block.form), places):
                raise ValueError(
                    "The load L holds w itself, whose old values the solve has overwritten. Keep "
                    "them in another Function, or pass the residual in w alone as F == 0."
                )
        starts = dict(places)
        for a in arguments:
            position = block.position[a.number()] if a.number() < len(block.position) else None
            starts[a] = unknowns.start_of_argument(a, position)
        expander = _Expander(symbols, starts, Writer(unknowns))
        for integral in block.form.integrals():
            same = block.form.integrals_by_type(integral.integral_type())
            data = [i.subdomain_data() for i in (integral, *same) if i.subdomain_data() is not None]
            poly = expander.expand(integral.integrand()) * block.sign
            terms.append(Term(poly, integral, data[0] if data else None))
    return terms


def _holds_solution(form: ufl.Form, places: dict[Any, int | None]) -> bool:
    return any(places.get(function) is not None for function in form.coefficients())


def _place_functions(blocks: list[Block], unknowns: Unknowns) -> dict[Any, int | None]:
    """Where each nonzero function of the forms lies in the solution; ``None`` for data."""
    functions = list(dict.fromkeys(c for block in blocks for c in block.form.coefficients()))
    constants = [c for block in blocks for c in block.form.constants()]
    if not all(isinstance(c, fem.Function | fem.Constant) for c in (*functions, *constants)):
        raise TypeError("equation holds coefficients without values; build it with DOLFINx's own.")
    values = [c.value.tobytes() for c in constants]
    if not unknowns.comm.allreduce(values == unknowns.comm.bcast(values), op=MPI.LAND):
        raise ValueError("A Constant of the equation differs between the ranks; give it one value.")
    seen = np.array([[f.x.array.any(), *unknowns.shares_values(f)] for f in functions], dtype=bool)
    unknowns.comm.Allreduce(MPI.IN_PLACE, seen, op=MPI.LOR)
    return {
        function: unknowns.start_of_view(function, row[1:])
        for function, row in zip(functions, seen, strict=True)
        if row.any()
    }


class _Expander:
    """Evaluates the components of expressions in the ring of polynomials."""

    def __init__(self, symbols: Symbols, starts: Mapping[Any, int | None], writer: Writer) -> None:
        self._symbols, self._starts, self._writer = symbols, starts, writer
        self._known: dict[tuple[Any, ...], Poly] = {}

    def expand(self, integrand: Expr) -> Poly:
        lowered = apply_algebra_lowering(integrand)
        if any(isinstance(node, _VARIATIONS) for node in unique_pre_traversal(lowered)):
            lowered = apply_derivatives(lowered)
        self._known.clear()
        return self._value(lowered, (), {}, "")

    def _value(self, node: Expr, at: tuple[int, ...], free: dict[int, int], side: str) -> Poly:
        """Component ``at`` of a node, for given values of its free indices."""
        key = (id(node), at, side, *(free[i] for i in node.ufl_free_indices))
        if (poly := self._known.get(key)) is None:
            poly = self._known[key] = self._evaluate(node, at, free, side)
        return poly

    def _evaluate(self, node: Expr, at: tuple[int, ...], free: dict[int, int], side: str) -> Poly:
        operands, value = node.ufl_operands, self._value
        if isinstance(node, classes.Indexed):
            fixed = (
                int(i) if isinstance(i, classes.FixedIndex) else free[i.count()]
                for i in operands[1]
            )
            return value(operands[0], tuple(fixed), free, side)
        if isinstance(node, classes.ComponentTensor):
            bound = {i.count(): k for i, k in zip(operands[1], at, strict=True)}
            return value(operands[0], (), free | bound, side)
        if isinstance(node, classes.ListTensor):
            return value(operands[at[0]], at[1:], free, side)
        if isinstance(node, classes.IndexSum):
            index, size = node.index().count(), node.dimension()
            return total(value(operands[0], at, free | {index: k}, side) for k in range(size))
        if isinstance(node, classes.Sum):
            summands, pending = [], list(operands)
            while pending:  # Long sums would exceed Python's recursion limit.
                if isinstance(summand := pending.pop(), classes.Sum):
                    pending += summand.ufl_operands
                else:
                    summands.append(value(summand, at, free, side))
            return total(summands)
        if isinstance(node, classes.Product):
            return self._product(*(value(a, (), free, side) for a in operands))
        if isinstance(node, classes.Division):
            above, below = value(operands[0], at, free, side), value(operands[1], (), free, side)
            if below.number is None:
                return self._product(above, self._symbols.enclose(below, Kind.INVERSE))
            return above * _finite(1 / below.number if below else math.inf)
        if isinstance(node, classes.Grad):
            return self._symbols.derivative(value(operands[0], at[:-1], free, side), at[-1])
        if isinstance(node, classes.Restricted):
            return value(operands[0], at, free, node.side())
        if isinstance(node, _TRANSPARENT):
            return value(operands[0], at, free, side)
        if isinstance(node, classes.Conditional):
            condition = value(operands[0], (), free, side)
            if not leaves(condition):
                holds = self._writer.scalar(condition).evaluate((), {}, (), None)
                return value(operands[1 if holds else 2], at, free, side)
            return self._choice(node, condition, *(value(a, at, free, side) for a in operands[1:]))
        if isinstance(node, (*_NONLINEAR, classes.Abs)):
            return self._operator(node, *(value(a, at, free, side) for a in operands))
        if isinstance(node, classes.Terminal):
            return self._terminal(node, at, side)
        raise NotImplementedError(
            f"certify cannot read UFL's {type(node).__name__}. Write the equation without it, or "
            "state the problem to estimate_error."
        )

    def _terminal(self, node: Expr, at: tuple[int, ...], side: str) -> Poly:
        get = self._symbols.get
        if isinstance(node, classes.Zero):
            return Poly()
        if isinstance(node, classes.ConstantValue):
            return Poly.of(_finite(node.evaluate((), {}, at, None)))
        if isinstance(node, fem.Constant):
            return Poly.of(_finite(node.value[at]))
        index = int(np.ravel_multi_index(at, node.ufl_shape)) if at else 0
        if isinstance(node, classes.FormArgument):
            if node not in self._starts:
                return Poly()
            if (start := self._starts[node]) is not None:
                is_test = isinstance(node, classes.Argument) and node.number() == 0
                return Poly.of(get(Kind.TEST if is_test else Kind.UNKNOWN, start + index))
            return Poly.of(get(Kind.FUNCTION, index, source=node, side=side))
        if isinstance(node, classes.SpatialCoordinate):
            return Poly.of(get(Kind.COORDINATE, index, source=node))
        if isinstance(node, classes.FacetNormal):
            return Poly.of(get(Kind.NORMAL, index)) * (-1.0 if side == "-" else 1.0)
        return Poly.of(get(Kind.GEOMETRY, index, source=node, side=side))

    def _product(self, a: Poly, b: Poly) -> Poly:
        """Data keep the user's brackets, and so does a viscosity that is a polynomial in ∇u."""
        if a.number is not None or b.number is not None:
            return a * b
        enclose = self._symbols.enclose
        if not any(s.kind in _STRUCTURE for poly in (a, b) for m in poly for s in m):
            return enclose(a) * enclose(b)
        a, b = (enclose(poly) if _is_strain_law(poly) else poly for poly in (a, b))
        return a * b

    def _choice(self, node: Expr, condition: Poly, yes: Poly, no: Poly) -> Poly:
        if not yes - no:
            return yes
        if not any(s.kind in (Kind.TEST, Kind.UNKNOWN) for m in (*yes, *no) for s in m):
            return self._operator(node, condition, yes, no)
        switch = self._operator(node, condition, Poly.of(1.0), Poly())
        return no + switch * (yes - no)

    def _operator(self, node: Expr, *operands: Poly) -> Poly:
        if any(s.kind is Kind.TEST for poly in operands for m in poly for s in m):
            raise ValueError("equation is not linear in its test functions; pass the solver's own.")
        if isinstance(node, classes.Power) and operands[1].number in (1, 2):
            if operands[1].number == 1:
                return operands[0]
            if any(s.kind in _STRUCTURE for m in operands[0] for s in m):
                return self._product(operands[0], operands[0])
        if isinstance(node, classes.Condition) or any(a.number is None for a in operands):
            return Poly.of(self._symbols.get(Kind.OPERATOR, source=node, operands=operands))
        try:
            folded = with_operands(node, *map(self._writer.scalar, operands))
            return Poly.of(_finite(folded.evaluate((), {}, (), None)))
        except ArithmeticError:
            return Poly.of(_finite(math.inf))


def _is_strain_law(poly: Poly) -> bool:
    """Whether it has no test function, and multiplies derivatives of the solution together."""
    if any(s.kind is Kind.TEST for m in poly for s in m):
        return False
    return any(sum(s.kind is Kind.UNKNOWN and bool(s.axes) for s in m) > 1 for m in poly)


def _finite(value: Any) -> float:
    if np.iscomplexobj(value) or not math.isfinite(value := float(value)):
        raise ValueError(
            "equation holds a number that is not real and finite; check its Constants and divisors."
        )
    return value
