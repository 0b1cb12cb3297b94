"""Values of UFL expressions at points of the reference cell."""

from collections.abc import Iterator

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from dolfinx_eqflux.elements.polynomials import num_modes

__all__ = [
    "UNIFORM",
    "Sampler",
    "cellwise_constants",
    "complete_degree",
    "is_polynomial",
    "polynomial_degree",
    "zero_like",
]

# The terminals that are the same in every cell.
UNIFORM = (
    ufl.classes.ConstantValue,
    ufl.classes.Constant,
    ufl.classes.MultiIndex,
    ufl.classes.Label,
)
_VALUES_PER_CHUNK = 2**20


class Sampler:
    """An expression at points of the reference cell, in DOLFINx's own vertex order.

    Making one is collective, since it may compile.
    """

    def __init__(self, expr: ufl.core.expr.Expr, msh: mesh.Mesh, points: np.ndarray) -> None:
        # UFL may reduce an expression to literals, which DOLFINx cannot place on a mesh.
        tied = expr + zero_like(expr, msh)
        self._msh, self._compiled = msh, fem.Expression(tied, points, msh.comm, dtype=np.float64)
        self._step = max(1, _VALUES_PER_CHUNK // (len(points) * self._compiled.value_size))

    def chunks(self, cells: np.ndarray | None = None) -> Iterator[tuple[slice, np.ndarray]]:
        """Slices of ``cells``, by default the owned ones, and values (chunk, points, *shape)."""
        if cells is None:
            cells = np.arange(self._msh.topology.index_map(self._msh.topology.dim).size_local)
        for start in range(0, len(cells), self._step):
            chunk = slice(start, min(start + self._step, len(cells)))
            yield chunk, self._compiled.eval(self._msh, cells[chunk].astype(np.int32))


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
    span = np.linalg.qr(plain.wcoeffs.T)[0]
    inside = ((span**2).sum(axis=1) > 1 - 1e-8).reshape(-1, num_modes(dim, top)).all(axis=0)
    return sum(bool(inside[: num_modes(dim, j)].all()) for j in range(top + 1)) - 1


def polynomial_degree(expr: ufl.core.expr.Expr) -> int | None:
    """A bound on the degree of ``expr`` on each cell, or ``None`` if it may be no polynomial."""
    lowered = apply_algebra_lowering(expr)
    if not all(is_polynomial(c.ufl_element()) for c in extract_coefficients(lowered)):
        return None
    constant = cellwise_constants(lowered)
    if all(_keeps_polynomials(node, constant) for node in unique_pre_traversal(lowered)):
        return int(estimate_total_polynomial_degree(lowered))
    return None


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


def _keeps_polynomials(node: ufl.core.expr.Expr, constant: set[ufl.core.expr.Expr]) -> bool:
    kinds = ufl.classes
    if isinstance(node, kinds.Power):
        exponent = node.ufl_operands[1]
        if isinstance(exponent, kinds.IntValue) and int(exponent) >= 0:
            return True
    elif isinstance(node, kinds.Division):
        return node.ufl_operands[1] in constant
    elif isinstance(
        node,
        kinds.Terminal
        | kinds.Sum
        | kinds.Product
        | kinds.Indexed
        | kinds.IndexSum
        | kinds.ListTensor
        | kinds.ComponentTensor
        | kinds.Derivative
        | kinds.Variable
        | kinds.Conj,
    ):
        return True
    return node in constant
