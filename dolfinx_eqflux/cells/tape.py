"""Scalar operations in sequence, each computed once, with their derivatives."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

__all__ = ["ONE", "OPERATIONS", "ZERO", "Node", "Tape"]

ZERO, ONE = 0, 1

OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": np.add,
    "product": np.multiply,
    "division": np.divide,
    "power": np.power,
    "abs": np.abs,
    "sign": np.sign,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "ln": np.log,
    "cos": np.cos,
    "sin": np.sin,
    "tan": np.tan,
    "cosh": np.cosh,
    "sinh": np.sinh,
    "tanh": np.tanh,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "erf": special.erf,
    "logistic": special.expit,
    "besselj": special.jv,
    "bessely": special.yv,
    "besseli": special.iv,
    "besselk": special.kv,
    "minvalue": np.minimum,
    "maxvalue": np.maximum,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "andcondition": np.logical_and,
    "orcondition": np.logical_or,
    "notcondition": np.logical_not,
    "conditional": np.where,
}
# Whole powers up to this one become products, which are many times faster.
_MULTIPLIED = 64


class Node(NamedTuple):
    """An operation on earlier nodes, or a leaf, which has no operands and is told by ``data``."""

    kind: str
    operands: tuple[int, ...] = ()
    data: Any = None


class Tape:
    """Nodes, known by their numbers. It holds no mesh and no values.

    Attributes:
        nodes: Each comes after its operands.
        degrees: Each node's polynomial degree on a cell, or infinity.
        fits: For each leaf that is no polynomial, the degree of one that comes close to it.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.degrees: list[float] = []
        self.fits: dict[int, int] = {}
        self._numbers: dict[Node, int] = {}
        self.number(0.0)
        self.number(1.0)

    def leaf(self, kind: str, data: Any, degree: float) -> int:
        """A value that comes from outside."""
        return self._record(Node(kind, (), data), degree)

    def number(self, value: float) -> int:
        """A literal."""
        return self.leaf("number", float(value), 0)

    def literal(self, index: int) -> float | None:
        """The node's value, if it is a literal."""
        node = self.nodes[index]
        return node.data if node.kind == "number" else None

    def apply(self, kind: str, *operands: int) -> int:
        """The result of one of the ``OPERATIONS``."""
        literals = [self.literal(operand) for operand in operands]
        if None not in literals:
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[kind](*literals))
        if kind in ("sum", "product"):
            operands = tuple(sorted(operands, key=lambda i: (self.literal(i) is None, i)))
        simpler = self._simplified(kind, *operands)
        if simpler is not None:
            return simpler
        return self._record(Node(kind, operands), self._degree(kind, operands))

    def total(self, terms: Iterable[int]) -> int:
        """The sum of the terms."""
        result = ZERO
        for term in terms:
            result = self.apply("sum", result, term)
        return result

    def times(self, factor: float, index: int) -> int:
        """A multiple of a node."""
        return self.apply("product", self.number(factor), index)

    def needed(
        self, outputs: Iterable[int], known: Callable[[int], bool] | None = None
    ) -> list[int]:
        """The nodes that the outputs depend on, in order; none beyond the ``known`` ones."""
        found, stack = set(), list(outputs)
        while stack:
            if (index := stack.pop()) not in found:
                found.add(index)
                if known is None or not known(index):
                    stack.extend(self.nodes[index].operands)
        return sorted(found)

    def derivative(self, index: int, of_leaf: Callable[[Node], int], slopes: dict[int, int]) -> int:
        """A node's derivative by the chain rule; ``slopes`` keeps those found so far."""
        for i in self.needed([index], slopes.__contains__):
            if i not in slopes:
                node = self.nodes[i]
                inner = [slopes[operand] for operand in node.operands]
                slopes[i] = self._chain(i, inner) if inner else of_leaf(node)
        return slopes[index]

    def _record(self, node: Node, degree: float) -> int:
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
            self.degrees.append(degree)
        return self._numbers[node]

    def _degree(self, kind: str, operands: Sequence[int]) -> float:
        degrees = [self.degrees[operand] for operand in operands]
        if kind == "product":
            return sum(degrees)
        if kind == "sum" or (kind == "conditional" and degrees[0] == 0):
            return max(degrees)
        if kind == "division" and degrees[1] == 0:
            return degrees[0]
        return math.inf if any(degrees) else 0

    def _simplified(self, kind: str, first: int, *others: int) -> int | None:
        if kind == "sum" and first == ZERO:
            return others[0]
        if kind == "product" and (factor := self.literal(first)) is not None:
            if first in (ZERO, ONE):
                return others[0] if first == ONE else ZERO
            inner = self.nodes[others[0]]
            if inner.kind == "product" and (other := self.literal(inner.operands[0])) is not None:
                # Only a sign is merged, so that values keep their rounding.
                if -1 in (factor, other):
                    return self.times(factor * other, inner.operands[1])
        if kind == "division" and (first == ZERO or others[0] == ONE):
            return first
        if kind == "division" and (exponent := self._logistic_exponent(others[0])) is not None:
            # Unlike the quotient, this has derivatives where the exponential overflows.
            return self.apply("product", first, self.apply("logistic", self.times(-1, exponent)))
        if kind == "conditional" and (first in (ZERO, ONE) or others[0] == others[1]):
            return others[first == ZERO]
        if kind == "power" and (power := self.literal(others[0])) is not None:
            if power == 0.5:
                return self.apply("sqrt", first)
            if power.is_integer() and abs(power) <= _MULTIPLIED:
                whole = self._whole_power(first, int(abs(power)))
                return whole if power >= 0 else self.apply("division", ONE, whole)
        return None

    def _logistic_exponent(self, index: int) -> int | None:
        """a, if the node is 1 + exp(a)."""
        kind, operands, _ = self.nodes[index]
        if kind == "sum" and operands[0] == ONE and self.nodes[operands[1]].kind == "exp":
            return self.nodes[operands[1]].operands[0]
        return None

    def _whole_power(self, base: int, power: int) -> int:
        if power == 0:
            return ONE
        half = self._whole_power(base, power // 2)
        return self.apply("product", self.apply("product", half, half), base if power % 2 else ONE)

    def _chain(self, index: int, slopes: list[int]) -> int:
        (kind, operands, _), apply = self.nodes[index], self.apply
        if not any(slopes):
            return ZERO
        if kind == "conditional":
            return apply(kind, operands[0], *slopes[1:])
        if kind in ("minvalue", "maxvalue"):
            less = apply("lt", *(operands if kind == "minvalue" else operands[::-1]))
            return apply("conditional", less, *slopes)
        if kind == "division":
            change = apply("sum", slopes[0], self.times(-1, apply("product", index, slopes[1])))
            return apply(kind, change, operands[1])
        return self.total(
            apply("product", self._partial(index, which), slope)
            for which, slope in enumerate(slopes)
            if slope != ZERO
        )

    def _partial(self, index: int, which: int) -> int:
        """The derivative of a node by one of its operands."""
        (kind, operands, _), apply, times = self.nodes[index], self.apply, self.times
        a, b = operands[0], operands[-1]

        def square(node: int) -> int:
            return apply("product", node, node)

        def shifted(node: int, by: float) -> int:
            return apply("sum", node, self.number(by))

        match kind:
            case "sum":
                return ONE
            case "product":
                return operands[1 - which]
            case "power" if which == 0:
                return apply("product", b, apply(kind, a, shifted(b, -1)))
            case "power":
                return apply("product", index, apply("ln", a))
            case "abs" | "sin" | "sinh" | "cosh":
                return apply({"abs": "sign", "sin": "cos", "sinh": "cosh", "cosh": "sinh"}[kind], a)
            case "cos":
                return times(-1, apply("sin", a))
            case "sqrt":
                return apply("division", self.number(0.5), index)
            case "exp":
                return index
            case "ln":
                return apply("division", ONE, a)
            case "tan" | "tanh":
                return shifted(times(1 if kind == "tan" else -1, square(index)), 1)
            case "asin" | "acos":
                root = apply("sqrt", shifted(times(-1, square(a)), 1))
                return apply("division", self.number(1 if kind == "asin" else -1), root)
            case "atan":
                return apply("division", ONE, shifted(square(a), 1))
            case "atan2":
                top = times(-1, a) if which else b
                return apply("division", top, apply("sum", square(a), square(b)))
            case "logistic":
                return apply("product", index, apply(kind, times(-1, a)))
            case "erf":
                return times(2 / math.sqrt(math.pi), apply("exp", times(-1, square(a))))
            case "besselj" | "bessely" | "besseli" | "besselk":
                below, above = (apply(kind, shifted(a, by), b) for by in (-1, 1))
                both = apply("sum", below, above if kind[-1] in "ik" else times(-1, above))
                return times(-0.5 if kind == "besselk" else 0.5, both)
        return ZERO
