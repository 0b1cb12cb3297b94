"""The trace-free tensor element with continuous normal-tangential components.

Its map is stress = J⁻ᵀ S Jᵀ / det J, which Basix lacks. So Basix holds a double covariant element
H, and UFL applies the true map to S = QH. The rotation Q is chosen such that Basix's facet
transformations of H are the right ones for S.
"""

import numbers
from functools import cache
from typing import Any

import basix
import numpy as np
import scipy.linalg
import ufl
from ufl.domain import extract_unique_domain
from ufl.pullback import AbstractPullback

from dolfinx_eqflux.compat import cell_name, geometric_dimension
from dolfinx_eqflux.private import RenamedElement

__all__ = ["HIGHEST_ORDER", "stress_element"]

HIGHEST_ORDER = {"triangle": 8, "tetrahedron": 5}
_ROTATIONS = {
    2: np.array([[0.0, -1.0], [1.0, 0.0]]),
    3: 1 / 3 + np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]]) / np.sqrt(3),
}


def stress_element(cell: str | basix.CellType | ufl.Cell, degree: int) -> ufl.AbstractFiniteElement:
    """The element of trace-free tensors in P_degree whose tᵀσn is continuous across facets.

    In UFL forms and in ``fem.Expression`` its functions are the physical tensors.
    ``Function.eval`` and ``Function.interpolate`` bypass UFL and give wrong values: interpolate a
    ``fem.Expression`` of the function into a tensor DG space, and use that copy.

    Args:
        cell: A triangle or tetrahedron, as a name, a Basix cell type or a UFL cell.
        degree: 1 to 8 on triangles, 1 to 5 on tetrahedra.

    Returns:
        An element for ``fem.functionspace`` and ``basix.ufl.mixed_element``.
    """
    if isinstance(cell, basix.CellType):
        name = cell.name
    elif isinstance(cell, ufl.Cell):
        name = cell_name(cell)
    elif isinstance(cell, str):
        name = cell
    else:
        raise TypeError(f"cell must be a name, a Basix cell type or a UFL cell, not {cell!r}.")
    if name not in HIGHEST_ORDER:
        raise ValueError(f"cell must be 'triangle' or 'tetrahedron', not {name!r}.")
    if isinstance(degree, bool) or not isinstance(degree, numbers.Integral):
        raise TypeError(f"degree must be an integer, not {degree!r}.")
    if not 1 <= degree <= HIGHEST_ORDER[name]:
        raise ValueError(f"degree must be 1 to {HIGHEST_ORDER[name]} on a {name}, not {degree}.")
    return _StressElement(
        _reference_element(basix.CellType[name], int(degree)), "nt-continuous stress"
    )


class _StressPullback(AbstractPullback):
    """H ↦ J⁻ᵀ Q H Jᵀ / det J. The sign of det J is kept: it orients the facet normals."""

    def __repr__(self) -> str:
        return "StressPullback()"

    @property
    def is_identity(self) -> bool:
        return False

    def apply(self, expr: Any, domain: Any = None) -> Any:
        domain = domain or extract_unique_domain(expr)
        rotation = ufl.as_matrix(_ROTATIONS[expr.ufl_shape[-1]].tolist())
        inverse, jacobian = ufl.JacobianInverse(domain), ufl.Jacobian(domain)
        i, j, m, n, r = ufl.indices(5)
        left = ufl.as_tensor(
            inverse[r, i] * rotation[r, m] / ufl.JacobianDeterminant(domain), (i, m)
        )
        return ufl.as_tensor(left[i, m] * expr[m, n] * jacobian[j, n], (i, j))

    def physical_value_shape(self, element: Any, domain: Any) -> tuple[int, ...]:
        return (geometric_dimension(domain),) * 2


class _StressElement(RenamedElement):
    """The Basix element H under the stress's own map."""

    @property
    def pullback(self) -> AbstractPullback:
        return _StressPullback()


@cache
def _reference_element(cell: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    """H = QᵀS, with moments of tᵀSn against P_k on facets, and of S against P_(k-1) inside."""
    vertices, topology = np.asarray(basix.geometry(cell)), basix.topology(cell)
    dim = vertices.shape[1]
    rotation = _ROTATIONS[dim]
    span = (rotation.T @ _trace_free_basis(dim)).reshape(-1, dim * dim)
    points = [[np.zeros((0, dim)) for _ in entities] for entities in topology]
    moments = [[np.zeros((0, dim * dim, 0, 1)) for _ in entities] for entities in topology]

    facet_points, tests = _weighted_legendre(basix.cell.sub_entity_type(cell, dim - 1, 0), degree)
    for index, facet in enumerate(topology[dim - 1]):
        # Neither normalised nor outward, so that both neighbours of a facet agree on them.
        tangents = vertices[facet[1:]] - vertices[facet[0]]
        normal = np.cross(*tangents) if dim == 3 else rotation @ tangents[0]
        directions = np.array([np.outer(rotation.T @ t, normal).ravel() for t in tangents])
        points[dim - 1][index] = vertices[facet[0]] + facet_points @ tangents
        moments[dim - 1][index] = _moments(directions, tests)
    points[dim][0], tests = _weighted_legendre(cell, degree - 1, 2 * degree - 1)
    moments[dim][0] = _moments(span, tests)

    modes = basix.polynomials.dim(basix.PolynomialType.legendre, cell, degree)
    return basix.create_custom_element(
        cell,
        (dim, dim),
        np.kron(span, np.eye(modes)),
        points,
        moments,
        0,
        basix.MapType.doubleCovariantPiola,
        basix.SobolevSpace.L2,
        False,
        -1,
        degree,
        basix.PolysetType.standard,
    )


def _trace_free_basis(dim: int) -> np.ndarray:
    """An orthonormal basis (d² - 1, d, d)."""
    units = np.eye(dim * dim).reshape(-1, dim, dim)
    diagonals = [np.diag(row) for row in scipy.linalg.helmert(dim)]
    return np.array([*units[~np.eye(dim, dtype=bool).ravel()], *diagonals])


def _weighted_legendre(
    cell: basix.CellType, degree: int, quadrature_degree: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature points, and the basis of P_degree there times the weights: (modes, points)."""
    points, weights = map(np.asarray, basix.make_quadrature(cell, quadrature_degree or 2 * degree))
    basis = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
    return points, basis * weights


def _moments(directions: np.ndarray, tests: np.ndarray) -> np.ndarray:
    """Basix's matrix (dofs, components, points, 1) for every direction times every test."""
    products = np.einsum("ac,mp->macp", directions, tests)
    return np.ascontiguousarray(products.reshape(-1, *products.shape[2:], 1))
