"""From a UFL expression to a tape, which is kept for the next expression of the same structure.

A leaf's ``data`` starts with a slot: the place of its Function, Constant or mesh in a list.

| kind | the rest of ``data`` | value |
|---|---|---|
| constant | entry | of a Constant |
| field | component, derivatives | of a Function or of the coordinates, on the reference cell |
| vertex | vertex, axis | a coordinate of one of the cell's vertices |
| normal | axis | of the facet's normal on the reference cell |
"""

import itertools
import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_eqflux.cells.tape import ONE, OPERATIONS, ZERO, Node, Tape

__all__ = ["components", "element_of", "lower"]

_KEPT_TAPES = 256
_tapes: dict[tuple[Any, ...], tuple[Tape, np.ndarray]] = {}


def lower(expr: Expr, geometry_degree: int | None) -> tuple[Tape, np.ndarray, list[Any]]:
    """The tape, the node of each of the expression's entries, and what fills each slot.

    Args:
        expr: An expression with no free index and no test or trial function.
        geometry_degree: That of the simplices, or ``None`` if every cell of the mesh is affine.
    """
    structure, slots = _signature(expr)
    key = (geometry_degree, *structure)
    found = _tapes.pop(key, None)
    if found is None:
        if any(entry[0] in _SYMBOLIC for entry in structure):
            expr = apply_derivatives(apply_algebra_lowering(expr))
        lowering = _Lowering(slots, geometry_degree)
        found = lowering.tape, lowering.entries(expr)
    _tapes[key] = found
    if len(_tapes) > _KEPT_TAPES:
        del _tapes[next(iter(_tapes))]
    return *found, slots


def element_of(holder: Any) -> Any:
    """The element of a Function, or of a UFL mesh's coordinates."""
    return holder.ufl_coordinate_element() if isinstance(holder, ufl.Mesh) else holder.ufl_element()


@cache
def components(element: Any) -> list[tuple[Any, int, np.ndarray]]:
    """For each reference component: a plain Basix element, its component, and its cell dofs."""
    parts = element.sub_elements
    if element.is_mixed:
        starts = np.cumsum([0, *(part.dim for part in parts)])
        return [
            (plain, component, start + dofs)
            for start, part in zip(starts, parts, strict=False)
            for plain, component, dofs in components(part)
        ]
    if parts:
        found = [
            (plain, component, dofs * len(parts) + block)
            for block, part in enumerate(parts)
            for plain, component, dofs in components(part)
        ]
        # A symmetric element counts more components than it has.
        return list(itertools.islice(itertools.cycle(found), element.reference_value_size))
    if element.is_quadrature:
        raise NotImplementedError(
            "A function in a quadrature element has no values between its points; project it "
            "into a DG space."
        )
    plain = element.basix_element
    return [(plain, i, np.arange(plain.dim)) for i in range(element.reference_value_size)]


# Derivatives that only UFL can take.
_SYMBOLIC = (classes.VariableDerivative, classes.CoefficientDerivative)
_UNCHANGED = (classes.Variable, classes.Conj, classes.Real)


def _signature(expr: Expr) -> tuple[list[tuple[Any, ...]], list[Any]]:
    """The expression's structure, which names no mesh, Function or Constant; and those."""
    structure: list[tuple[Any, ...]] = []
    places: dict[int, int] = {}
    slots: dict[Any, int] = {}
    counts: dict[Any, int] = {}

    def slot(holder: Any) -> tuple[int, str]:
        return slots.setdefault(holder, len(slots)), repr(element_of(holder))

    def renumbered(count: Any) -> int:
        return -1 - counts.setdefault(count, len(counts))

    def describe(node: Any) -> tuple[Any, ...]:
        if isinstance(node, classes.MultiIndex):
            fixed = classes.FixedIndex
            return tuple(int(i) if isinstance(i, fixed) else renumbered(i.count()) for i in node)
        if isinstance(node, classes.Coefficient):
            return slot(node), slot(node.ufl_function_space().ufl_domain())
        if isinstance(node, classes.Constant):
            return slots.setdefault(node, len(slots)), node.ufl_shape
        if isinstance(node, classes.GeometricQuantity):
            return slot(ufl.domain.extract_unique_domain(node))
        if isinstance(node, classes.Label):
            return (renumbered(node),)
        if isinstance(node, classes.Zero):
            indices = map(renumbered, node.ufl_free_indices)
            return node.ufl_shape, node.ufl_index_dimensions, *indices
        return (node.value() if isinstance(node, classes.ScalarValue) else repr(node),)

    # By identity, since comparing UFL expressions is slow.
    stack = [expr]
    while stack:
        node = stack[-1]
        waiting = [operand for operand in node.ufl_operands if id(operand) not in places]
        if waiting:
            stack.extend(waiting)
        elif id(stack.pop()) not in places:
            places[id(node)] = len(structure)
            rest = [places[id(operand)] for operand in node.ufl_operands] or describe(node)
            structure.append((type(node), *rest))
    return structure, list(slots)


def _each(function: Callable[..., int], *arrays: Any) -> np.ndarray:
    spread = np.broadcast_arrays(*arrays)
    results = list(map(function, *(array.ravel().tolist() for array in spread)))
    return np.array(results, dtype=int).reshape(spread[0].shape)


def _table(function: Callable[..., int], shape: tuple[int, ...]) -> np.ndarray:
    return np.array([function(*index) for index in np.ndindex(shape)], dtype=int).reshape(shape)


def _relabelled(array: np.ndarray, old: list[Any], new: list[Any]) -> np.ndarray:
    """The array with its axes in the new order; a repeated label takes the diagonal."""
    return np.asarray(np.einsum(array, [*map(old.index, old)], [*map(old.index, new)]))


class _Lowering:
    """Gives each UFL node an array of tape nodes: its shape, and then its free indices."""

    def __init__(self, slots: list[Any], geometry_degree: int | None) -> None:
        self.tape, self._slots, self._geometry_degree = Tape(), slots, geometry_degree
        self._arrays: dict[Expr, np.ndarray] = {}
        self._slopes: dict[int, dict[int, int]] = {}

    def entries(self, expr: Expr) -> np.ndarray:
        lowered = apply_algebra_lowering(expr)
        for node in unique_post_traversal(lowered):
            if node not in self._arrays and not isinstance(
                node, classes.MultiIndex | classes.Label
            ):
                found = self._operator(node) if node.ufl_operands else self._terminal(node)
                self._arrays[node] = np.asarray(found)
        return self._arrays[lowered]

    def _operator(self, node: Any) -> Any:
        tape, operands, kind = self.tape, node.ufl_operands, type(node).__name__.lower()
        first, free = self._arrays[operands[0]], list(operands[0].ufl_free_indices)
        if isinstance(node, _UNCHANGED):
            return first
        if isinstance(node, classes.Imag):
            return np.full_like(first, ZERO)
        if isinstance(node, classes.ReferenceValue):
            raise NotImplementedError("Write the expression without ReferenceValue.")
        if isinstance(node, classes.Indexed):
            fixed = classes.FixedIndex
            part = first[(*(int(i) if isinstance(i, fixed) else slice(None) for i in operands[1]),)]
            labels = [i.count() for i in operands[1] if not isinstance(i, fixed)]
            return _relabelled(part, labels + free, list(node.ufl_free_indices))
        if isinstance(node, classes.ComponentTensor):
            labels = [i.count() for i in operands[1]]
            return _relabelled(first, free, labels + list(node.ufl_free_indices))
        if isinstance(node, classes.IndexSum):
            axis = len(node.ufl_shape) + free.index(operands[1][0].count())
            return reduce(partial(_each, partial(tape.apply, "sum")), np.moveaxis(first, axis, 0))
        if isinstance(node, classes.ListTensor):
            return np.stack([self._arrays[operand] for operand in operands])
        if isinstance(node, classes.Grad):
            parts = [_each(partial(self._slope, axis), first) for axis in range(node.ufl_shape[-1])]
            return np.stack(parts, axis=len(node.ufl_shape) - 1)
        arrays = [self._aligned(operand, node) for operand in operands]
        if kind in ("gt", "ge"):
            kind, arrays = "l" + kind[1], arrays[::-1]
        if kind == "ne":
            kind, arrays = "notcondition", [_each(partial(tape.apply, "eq"), *arrays)]
        if kind not in OPERATIONS:
            raise _unsupported(node)
        return _each(partial(tape.apply, kind), *arrays)

    def _aligned(self, operand: Any, node: Any) -> np.ndarray:
        """The operand's array, with an axis for each of the node's free indices."""
        sizes = dict(zip(operand.ufl_free_indices, operand.ufl_index_dimensions, strict=True))
        free = [sizes.get(index, 1) for index in node.ufl_free_indices]
        return self._arrays[operand].reshape((*operand.ufl_shape, *free))

    def _terminal(self, node: Any) -> Any:
        tape, shape = self.tape, node.ufl_shape
        if isinstance(node, classes.Zero):
            return np.full(shape + node.ufl_index_dimensions, ZERO)
        if isinstance(node, classes.RealValue):
            return tape.number(node.value())
        if isinstance(node, classes.Identity | classes.PermutationSymbol):
            return _table(lambda *index: tape.number(float(node[index])), shape)
        if isinstance(node, classes.Constant):
            slot = self._slot(node)
            return _table(lambda *index: tape.leaf("constant", (slot, index), 0), shape)
        if isinstance(node, classes.Coefficient):
            reference, slot = classes.ReferenceValue(node), self._slot(node)
            entries = np.arange(math.prod(reference.ufl_shape)).reshape(reference.ufl_shape)
            # The function stands for itself while its reference value is looked up.
            self._arrays[node] = self._arrays[reference] = _each(
                partial(self._field, slot), entries
            )
            return self.entries(apply_function_pullbacks(node))
        if isinstance(node, classes.GeometricQuantity):
            return self._geometry(node, ufl.domain.extract_unique_domain(node))
        raise _unsupported(node)

    def _geometry(self, node: Any, domain: ufl.Mesh) -> Any:
        tape, shape, slot = self.tape, node.ufl_shape, self._slot(domain)
        cell = element_of(domain).cell_type
        corners = basix.geometry(cell)
        if isinstance(node, classes.SpatialCoordinate | classes.Jacobian):
            return _table(partial(self._field, slot), shape)
        if isinstance(node, classes.ReferenceNormal):
            return _table(lambda axis: tape.leaf("normal", (slot, axis), 0), shape)
        if isinstance(node, classes.ReferenceCellVolume):
            return tape.number(basix.cell.volume(cell))
        points = _table(lambda *index: tape.leaf("vertex", (slot, *index), 0), corners.shape)

        def span(tail: int, head: int) -> np.ndarray:
            return _each(
                lambda a, b: tape.total([b, tape.times(-1, a)]), points[tail], points[head]
            )

        if isinstance(node, classes.CellVertices | classes.CellOrigin):
            return points if len(shape) == 2 else points[0]
        if isinstance(node, classes.CellEdgeVectors):
            return np.array([span(*edge) for edge in basix.topology(cell)[1]])
        if isinstance(node, classes.CellDiameter):
            spans = itertools.starmap(span, itertools.combinations(range(len(points)), 2))
            squares = (tape.total(tape.apply("product", a, a) for a in s.tolist()) for s in spans)
            return tape.apply("sqrt", reduce(partial(tape.apply, "maxvalue"), squares))
        lowered = apply_geometry_lowering(node, (classes.Jacobian,))
        if lowered == node:
            raise _unsupported(node)
        return self.entries(lowered)

    def _slot(self, holder: Any) -> int:
        return next(i for i, a in enumerate(self._slots) if type(a) is type(holder) and a == holder)

    def _field(self, slot: int, component: int, *axes: int) -> int:
        """A reference component, differentiated along some reference axes."""
        holder = self._slots[slot]
        plain = components(element_of(holder))[component][0]
        top, dim = plain.embedded_superdegree, len(basix.topology(plain.cell_type)) - 1
        counts = tuple(axes.count(axis) for axis in range(dim))
        box, bent = (
            len(basix.geometry(plain.cell_type)) > dim + 1,
            self._geometry_degree is not None,
        )
        if isinstance(holder, ufl.Mesh) and (not bent or (box and not axes)):
            top, box = self._geometry_degree or 1, False
        degree = (top * dim if box else top) - len(axes)
        if degree < 0 or max(counts) > top:
            return ZERO
        # The way from a simplex to a box's reference cell need not be affine.
        exact = plain.polyset_type == basix.PolysetType.standard and not (box and bent and degree)
        index = self.tape.leaf("field", (slot, component, counts), degree if exact else math.inf)
        if not exact:
            self.tape.fits[index] = min(degree, top + 1) + 1
        return index

    def _slope(self, axis: int, index: int) -> int:
        slopes = self._slopes.setdefault(axis, {})
        return self.tape.derivative(index, partial(self._leaf_slope, axis), slopes)

    def _leaf_slope(self, axis: int, node: Node) -> int:
        if node.kind != "field":
            return ZERO
        slot, component, counts = node.data
        holder, axes = self._slots[slot], np.repeat(np.arange(len(counts)), counts).tolist()
        if not isinstance(holder, ufl.Mesh):
            holder = holder.ufl_function_space().ufl_domain()
        elif not axes:
            return ONE if component == axis else ZERO
        inverse = self.entries(classes.JacobianInverse(holder))[:, axis].tolist()
        return self.tape.total(
            self.tape.apply("product", entry, self._field(slot, component, *axes, along))
            for along, entry in enumerate(inverse)
        )


def _unsupported(node: Expr) -> NotImplementedError:
    return NotImplementedError(
        f"An expression holds a {type(node).__name__}, which has no value at a point of these "
        "cells; write it without one."
    )
