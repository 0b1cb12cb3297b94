"""Values of UFL expressions at points of the reference cell."""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.traversal import unique_pre_traversal

__all__ = ["polynomial_degree", "sample", "zero_like"]

_VALUES_PER_CHUNK = 2**20


def sample(
    expr: ufl.core.expr.Expr, msh: mesh.Mesh, points: np.ndarray, cells: np.ndarray | None = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Evaluate ``expr`` chunk by chunk. Collective, since it may compile.

    Args:
        expr: What to evaluate.
        msh: The mesh.
        points: Points of the reference cell, in DOLFINx's own vertex order.
        cells: Where to evaluate; by default the owned cells.

    Yields:
        A slice of ``cells`` and the values there, of shape (chunk, points, *expr.ufl_shape).
    """
    if cells is None:
        cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    compiled = fem.Expression(expr, points, comm=msh.comm, dtype=np.float64)
    step = max(1, _VALUES_PER_CHUNK // (len(points) * compiled.value_size))
    for start in range(0, len(cells), step):
        chunk = slice(start, min(start + step, len(cells)))
        yield chunk, compiled.eval(msh, cells[chunk])


def zero_like(expr: ufl.core.expr.Expr, msh: mesh.Mesh) -> ufl.core.expr.Expr:
    """A zero that ties an expression to the mesh, which UFL's own zero does not."""
    return fem.Constant(msh, np.zeros(expr.ufl_shape))


def polynomial_degree(expr: ufl.core.expr.Expr) -> int | None:
    """A bound on the degree of ``expr`` on each cell, or ``None`` if it may be no polynomial."""
    lowered = apply_algebra_lowering(expr)
    if any(c.ufl_element().is_quadrature for c in extract_coefficients(lowered)):
        return None
    if all(_keeps_polynomials(node) for node in unique_pre_traversal(lowered)):
        return int(estimate_total_polynomial_degree(lowered))
    return None


def _keeps_polynomials(node: ufl.core.expr.Expr) -> bool:
    kinds = ufl.classes
    if isinstance(node, kinds.Power):
        exponent = node.ufl_operands[1]
        if isinstance(exponent, kinds.IntValue) and int(exponent) >= 0:
            return True
    elif isinstance(node, kinds.Division):
        return _is_cellwise_constant(node.ufl_operands[1])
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
    return _is_cellwise_constant(node)


def _is_cellwise_constant(expr: ufl.core.expr.Expr) -> bool:
    return all(
        node.is_cellwise_constant()
        for node in unique_pre_traversal(expr)
        if isinstance(node, ufl.classes.Terminal)
        and not isinstance(node, ufl.classes.MultiIndex | ufl.classes.Label)
    )
