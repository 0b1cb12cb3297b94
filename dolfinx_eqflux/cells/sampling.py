"""Values of UFL expressions at points of the cells."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_eqflux.cells.leaves import Leaves
from dolfinx_eqflux.cells.lowering import lower
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.cells.tape import OPERATIONS
from dolfinx_eqflux.elements.polynomials import num_modes

__all__ = [
    "UNIFORM",
    "Sampler",
    "cellwise_constants",
    "complete_degree",
    "is_polynomial",
    "polynomial_degree",
    "slices",
    "zero_like",
]

# The terminals that are the same in every cell.
UNIFORM = (
    ufl.classes.ConstantValue,
    ufl.classes.Constant,
    ufl.classes.MultiIndex,
    ufl.classes.Label,
)
# Each operation takes this many values at a time, which stay in the cache.
_VALUES_PER_CHUNK = 2**13
# Cells are prepared, and their values handed on, in batches of about this many points.
_VALUES_PER_BATCH = 2**17


class Sampler:
    """An expression on ``cells.source`` or ``cells.msh``, at any points. Nothing is compiled.

    Sampling is not collective. Make the sampler on every rank, though: for a Piola-mapped
    Function, DOLFINx may have to number the mesh's edges first.

    Args:
        expr: The expression.
        cells: The cells.
        native: Whether points are in DOLFINx's order of each simplex's vertices, which does not
            depend on the number of ranks, and not in the sorted frame.

    Attributes:
        tape: The expression's scalar operations.
        outputs: The node of each of its entries.
    """

    def __init__(self, expr: ufl.core.expr.Expr, cells: Simplices, native: bool = False) -> None:
        self.cells = cells
        self.tape, self.outputs, slots = lower(expr, _geometry_degree(cells))
        self._leaves = Leaves(cells, slots, native)

    @cached_property
    def degree(self) -> float:
        """The expression's polynomial degree on each simplex, or infinity."""
        return max(self.tape.degrees[i] for i in self.outputs.ravel())

    @cached_property
    def is_fitted(self) -> bool:
        """Whether it holds a Function that is no polynomial on the simplices."""
        return not self.tape.fits.keys().isdisjoint(self.tape.needed(self.outputs.ravel().tolist()))

    def at(
        self, rows: np.ndarray | slice, points: np.ndarray, opposite: np.ndarray | None = None
    ) -> np.ndarray:
        """The values (rows, Q, *shape) at points (Q, d) or (rows, Q, d).

        A ``FacetNormal`` is that of the facet ``opposite`` a vertex (rows,), by default of the one
        that holds all the row's points.
        """
        values = self.nodes_at(self.outputs.ravel().tolist(), rows, points, opposite)
        return np.moveaxis(values, 0, -1).reshape(*values.shape[1:], *self.outputs.shape)

    def chunks(
        self, points: np.ndarray, rows: np.ndarray | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Slices of ``rows``, by default all, and the values there at points (Q, d)."""
        count = len(self.cells.order if rows is None else rows)
        for chunk in slices(count, _VALUES_PER_BATCH // len(points)):
            yield chunk, self.at(chunk if rows is None else rows[chunk], points)

    def nodes_at(
        self,
        nodes: Sequence[int],
        rows: np.ndarray | slice,
        points: np.ndarray,
        opposite: np.ndarray | None = None,
    ) -> np.ndarray:
        """The values (nodes, rows, Q) of some of the tape's nodes."""
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(len(self.cells.order)))
        result = np.empty((len(nodes), len(rows), points.shape[-2]))
        if not result.size:
            return result
        tape, prepare = self.tape, self._leaves.batch(rows, points, opposite)
        needed = tape.needed(nodes)
        last_use = {operand: i for i in needed for operand in tape.nodes[i].operands}
        kept, steps = set(nodes), []
        for i in needed:
            kind, operands, _ = node = tape.nodes[i]
            spent = {a for a in operands if last_use[a] == i} - kept
            action = OPERATIONS[kind] if operands else prepare(node, tape.degrees[i])
            steps.append((i, action, operands, spent))
        # Branches that are not taken may well be infinite; callers check what they get.
        with np.errstate(all="ignore"):
            for chunk in slices(len(rows), _VALUES_PER_CHUNK // points.shape[-2]):
                values: dict[int, Any] = {}
                for i, action, operands, spent in steps:
                    values[i] = (
                        action(*[values[a] for a in operands]) if operands else action(chunk)
                    )
                    for a in spent:
                        del values[a]
                for place, i in enumerate(nodes):
                    result[place, chunk] = values[i]
        return result


def _geometry_degree(cells: Simplices | None) -> int | None:
    return None if cells is None or cells.affine else cells.geometry_degree


def slices(count: int, step: int) -> Iterator[slice]:
    """Consecutive slices that cover a range, each at least one long."""
    step = max(1, step)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def zero_like(expr: ufl.core.expr.Expr, msh: mesh.Mesh) -> ufl.core.expr.Expr:
    """A zero that ties an expression to the mesh, which UFL's own zero does not."""
    return fem.Constant(msh, np.zeros(expr.ufl_shape))


def is_polynomial(element: ufl.AbstractFiniteElement) -> bool:
    """Whether the element is one polynomial on each cell, unlike macro and quadrature elements."""
    if element.sub_elements:
        return all(is_polynomial(part) for part in element.sub_elements)
    return not element.is_quadrature and element.polyset_type == basix.PolysetType.standard


def complete_degree(element: ufl.AbstractFiniteElement) -> int:
    """The highest j with all of P_j in the element. Basix does not know it for enriched ones."""
    if element.sub_elements:
        return min(complete_degree(part) for part in element.sub_elements)
    plain = element.basix_element
    dim, top = len(basix.topology(plain.cell_type)) - 1, plain.embedded_superdegree
    if len(basix.geometry(plain.cell_type)) > dim + 1:
        # On boxes Basix counts the degree in each variable, which these families do not fill.
        total = plain.family in (basix.ElementFamily.serendipity, basix.ElementFamily.DPC)
        return plain.degree if total else plain.embedded_subdegree
    span = np.linalg.qr(plain.wcoeffs.T)[0]
    inside = ((span**2).sum(axis=1) > 1 - 1e-8).reshape(-1, num_modes(dim, top)).all(axis=0)
    return sum(bool(inside[: num_modes(dim, j)].all()) for j in range(top + 1)) - 1


def polynomial_degree(expr: ufl.core.expr.Expr, cells: Simplices | None = None) -> int | None:
    """A bound on the degree of ``expr`` on each cell, or ``None`` if it may be no polynomial.

    Without ``cells``, they are taken to be affine.
    """
    tape, outputs, _ = lower(expr, _geometry_degree(cells))
    degree = max(tape.degrees[i] for i in outputs.ravel())
    return int(degree) if np.isfinite(degree) else None


def cellwise_constants(expr: ufl.core.expr.Expr) -> set[ufl.core.expr.Expr]:
    """The nodes of ``expr`` that are constant on each cell."""
    found = set()
    for node in unique_post_traversal(expr):
        if node.ufl_operands:
            constant = all(operand in found for operand in node.ufl_operands)
        elif isinstance(node, ufl.classes.Coefficient) and not is_polynomial(node.ufl_element()):
            constant = False
        else:
            constant = isinstance(node, UNIFORM) or node.is_cellwise_constant()
        if constant:
            found.add(node)
    return found
