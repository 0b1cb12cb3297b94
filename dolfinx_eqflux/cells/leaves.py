"""The values of a tape's leaves at points of the cells: coordinates, Constants and Functions."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any
from weakref import WeakKeyDictionary

import basix
import numpy as np
import ufl

from dolfinx_eqflux.cells.lowering import components, element_of
from dolfinx_eqflux.cells.monomials import box_values, has_monomials, monomials
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.cells.tape import Node
from dolfinx_eqflux.compat import geometry_dofmap
from dolfinx_eqflux.elements.polynomials import hats, legendre, quadrature, simplex, vertices

__all__ = ["Leaves", "Placement"]

# A barycentric coordinate below this is zero.
_ON_FACET = 5e-16


class Placement:
    """Where the simplices lie in the reference cells of ``cells.source`` or ``cells.msh``.

    With ``native``, points are given in DOLFINx's order of each simplex's vertices, which does not
    depend on the number of ranks, and otherwise in the sorted frame.
    """

    _patterns: WeakKeyDictionary[Simplices, dict[Any, Any]] = WeakKeyDictionary()

    def __init__(self, cells: Simplices, domain: ufl.Mesh, native: bool) -> None:
        self.cells, self._native = cells, native
        self._on_source = domain == cells.source.ufl_domain()
        if not self._on_source and domain != cells.msh.ufl_domain():
            raise ValueError("An expression is on a different mesh; build it on the solution's.")
        self.msh = cells.source if self._on_source else cells.msh
        self.parents = cells.parents if self._on_source else np.arange(len(cells.order))
        self.cell_type = element_of(domain).cell_type
        self.affine = cells.affine or self.cell_type == simplex(cells.dim)

    def locate(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The reference points (rows, Q, d)."""
        cells, points = self.cells, self._sorted(rows, points)
        if self._on_source:
            return cells.locate(rows, points)
        return _barycentric(points) @ vertices(cells.dim)[cells.order[rows]]

    def coordinates(self, rows: np.ndarray, degree: int) -> np.ndarray:
        """The coefficients (rows, modes, d) of x, which is a polynomial on every simplex."""
        cells, (points, transfer) = self.cells, _nodes(self.cells.dim, degree)
        points = self._sorted(rows, points)
        values = _barycentric(points) @ cells.coordinates[rows] + cells.displaced(rows, points)
        return transfer.T @ values

    def _sorted(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        if not self._native:
            return points
        return (
            _barycentric(points) @ vertices(self.cells.dim)[self.cells.order[rows].argsort(axis=1)]
        )

    @cached_property
    def patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """The few distinct reference corners (kinds, d + 1, d) of affine cells, and each's kind."""
        known, key = self._patterns.setdefault(self.cells, {}), (self._on_source, self._native)
        if key not in known:
            cells, dim, count = self.cells, self.cells.dim, len(self.parents)
            if self.msh is cells.msh:
                codes = cells.order_index * (not self._native)
            else:
                corners = np.rint(12 * self.locate(np.arange(count), vertices(dim)))
                digits = corners.astype(np.int64).reshape(count, dim * (dim + 1))
                codes = digits @ 13 ** np.arange(digits.shape[1])
            _, first, kinds = np.unique(codes, return_index=True, return_inverse=True)
            known[key] = self.locate(first, vertices(dim)), kinds
        return known[key]

    def nodes(self, rows: np.ndarray, axis: int) -> np.ndarray:
        """One coordinate (rows, nodes) of the geometry."""
        return self.msh.geometry.x[:, axis][geometry_dofmap(self.msh).take(self.parents[rows], 0)]

    def normals(self, rows: np.ndarray, opposite: np.ndarray) -> np.ndarray:
        """The reference normals (rows, d) of the facets opposite some vertices."""
        dim = self.cells.dim
        centres = self.locate(rows, ((1 - np.eye(dim + 1))[opposite] / dim)[:, None, 1:])[:, 0]
        normals = np.asarray(basix.cell.facet_outward_normals(self.cell_type))
        heights = (np.asarray(basix.geometry(self.cell_type)) @ normals.T).max(axis=0)
        return normals[(centres @ normals.T - heights).argmax(axis=1)]


class Leaves:
    """The leaves of one tape, with its slots filled."""

    def __init__(self, cells: Simplices, slots: list[Any], native: bool) -> None:
        self._slots, self._places = slots, dict[int, Placement]()
        self._transfers: dict[tuple[Any, ...], np.ndarray] = {}
        for slot, holder in enumerate(slots):
            if isinstance(holder, ufl.Mesh):
                self._places[slot] = Placement(cells, holder, native)
        by_domain = {slots[slot]: place for slot, place in self._places.items()}
        for slot, holder in enumerate(slots):
            if isinstance(holder, ufl.Coefficient):
                self._places[slot] = by_domain[holder.ufl_function_space().ufl_domain()]
                if holder.function_space.element.needs_dof_transformations:
                    holder.function_space.mesh.topology.create_entity_permutations()

    def batch(
        self, rows: np.ndarray, points: np.ndarray, opposite: np.ndarray | None
    ) -> Callable[[Node, float], Callable[[slice], Any]]:
        """Prepares a leaf of some degree, and gives its values on slices of the rows.

        Those broadcast to (rows, Q).
        """
        shared, kept = points.ndim == 2, dict[Any, Any]()
        latest: dict[Any, tuple[Any, Any]] = {}

        def once(key: Any, compute: Callable[[], Any]) -> Any:
            if key not in kept:
                kept[key] = compute()
            return kept[key]

        def per_chunk(key: Any, chunk: slice | None, compute: Callable[[], Any]) -> Any:
            if key not in latest or latest[key][0] != chunk:
                latest[key] = chunk, compute()
            return latest[key][1]

        def hats_at() -> np.ndarray:
            return once("hats", lambda: _barycentric(points))

        def expansion(coefficients: np.ndarray, degree: int, chunk: slice) -> np.ndarray:
            if degree == 1 and not shared:
                return (hats_at()[chunk] @ coefficients[chunk, :, None])[..., 0]
            if shared:
                return coefficients[chunk] @ once(degree, lambda: _basis(degree, points))
            basis = per_chunk(degree, chunk, lambda: _basis(degree, points[chunk]))
            return np.einsum("nm,mnq->nq", coefficients[chunk], basis)

        def tabulated(slot: int, entry: int, counts: tuple[int, ...], chunk: slice) -> np.ndarray:
            place, (plain, component, _) = self._places[slot], self._component(slot, entry)
            here = points if shared else points[chunk]
            located = per_chunk(id(place), chunk, lambda: place.locate(rows[chunk], here))
            if sum(counts) <= 1 and has_monomials(plain):
                name = ("powers", slot, entry)
                powers = once(name, lambda: monomials(plain, dofs(slot, entry), component))
                found = per_chunk(name, chunk, lambda: box_values(powers[chunk], located))
                return found[basix.index(*counts)]
            key = (id(plain), id(place), sum(counts))
            tables = per_chunk(key, chunk, lambda: _tabulate(plain, sum(counts), located))
            table = tables[basix.index(*counts), ..., component]
            return (table @ dofs(slot, entry)[chunk, :, None])[..., 0]

        def dofs(slot: int, entry: int) -> np.ndarray:
            return once((slot, entry), lambda: self._dofs(slot, entry, rows))

        def prepare(node: Node, degree: float) -> Callable[[slice], Any]:
            if node.kind in ("number", "constant"):
                literal = node.kind == "number"
                value = node.data if literal else self._slots[node.data[0]].value[node.data[1]]
                return lambda _: value
            slot, entry, *rest = node.data
            place = self._places[slot]
            if node.kind == "vertex":
                return place.nodes(rows, rest[0])[:, entry, None].__getitem__
            if node.kind == "normal":
                facets = _facets_of(points, len(rows)) if opposite is None else opposite
                return place.normals(rows, facets)[:, entry, None].__getitem__
            if math.isinf(degree) or not (place.affine or degree):
                return lambda chunk: tabulated(slot, entry, rest[0], chunk)
            degree = int(degree)
            if place.affine:
                coefficients = self._coefficients(node, degree, rows, dofs(slot, entry))
            else:
                coefficients = once("x", lambda: place.coordinates(rows, degree))[..., entry]
            if degree == 0:
                return coefficients.__getitem__
            if degree == 1 and once("edge", lambda: abs(hats_at().min()) < _ON_FACET):
                # Round-off must not carry a point off the wall x = 1, or out of the cell.
                nearest = np.broadcast_to(hats_at()[..., 0, :].argmax(axis=-1), len(rows))
                origins = coefficients[np.arange(len(rows)), nearest, None]
                low, high = coefficients.min(axis=1)[:, None], coefficients.max(axis=1)[:, None]
                offsets = coefficients - origins
                return lambda chunk: np.clip(
                    origins[chunk] + expansion(offsets, 1, chunk), low[chunk], high[chunk]
                )
            return lambda chunk: expansion(coefficients, degree, chunk)

        return prepare

    def _component(self, slot: int, entry: int) -> tuple[Any, int, np.ndarray]:
        return components(element_of(self._slots[slot]))[entry]

    def _dofs(self, slot: int, entry: int, rows: np.ndarray) -> np.ndarray:
        """The coefficients (rows, dofs) of one component, for the reference cell's basis."""
        holder, place = self._slots[slot], self._places[slot]
        if isinstance(holder, ufl.Mesh):
            return place.nodes(rows, entry)
        plain, _, columns = self._component(slot, entry)
        dofmap, parents = holder.function_space.dofmap, place.parents[rows]
        places = (
            dofmap.list.take(parents, 0)[:, columns // dofmap.bs] * dofmap.bs + columns % dofmap.bs
        )
        values = np.asarray(holder.x.array[places], dtype=np.float64)
        if not plain.dof_transformations_are_permutations:
            # DOLFINx's own Tt_apply crashes on mixed elements.
            orientations = place.msh.topology.get_cell_permutation_info()[parents]
            for orientation in np.unique(orientations):
                matrix, alike = np.eye(plain.dim), orientations == orientation
                plain.T_apply(matrix.reshape(-1), plain.dim, int(orientation))
                values[alike] = values[alike] @ matrix
        return values

    def _coefficients(
        self, node: Node, degree: int, rows: np.ndarray, dofs: np.ndarray
    ) -> np.ndarray:
        """A polynomial leaf's coefficients (rows, modes) in the basis of ``_basis``."""
        slot, entry, counts = node.data
        plain, component, _ = self._component(slot, entry)
        corners, kinds = self._places[slot].patterns
        key = (id(self._places[slot]), id(plain), component, counts)
        if key not in self._transfers:
            points, transfer = _nodes(len(counts), degree)
            tables = _tabulate(plain, sum(counts), hats(points) @ corners)
            table = tables[basix.index(*counts), ..., component].mT
            whole = np.rint(table)
            self._transfers[key] = np.where(np.abs(table - whole) < 1e-14, whole, table) @ transfer
        transfers, kinds = self._transfers[key], kinds[rows]
        if len(transfers) == 1:
            return dofs @ transfers[0]
        return np.einsum("ni,nim->nm", dofs, transfers[kinds])


@cache
def _nodes(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the matrix from a polynomial's values there to its coefficients in ``_basis``."""
    if degree <= 1:
        points = vertices(dim)[: 1 + degree * dim]
        return points, np.eye(len(points))
    points, weights = quadrature(dim, 2 * degree)
    return points, (legendre(degree, points) * weights).T


def _barycentric(points: np.ndarray) -> np.ndarray:
    first = 1 - np.einsum("...a->...", points)[..., None]
    first[np.abs(first) < _ON_FACET] = 0
    return np.concatenate([first, points], axis=-1)


def _basis(degree: int, points: np.ndarray) -> np.ndarray:
    """The hat functions for degree 1, and Legendre's above: (modes, *points)."""
    if degree == 1:
        return np.ascontiguousarray(np.moveaxis(_barycentric(points), -1, 0))
    return legendre(degree, points.reshape(-1, points.shape[-1])).reshape(-1, *points.shape[:-1])


def _tabulate(plain: Any, order: int, points: np.ndarray) -> np.ndarray:
    """The basis (derivatives, rows, Q, dofs, components) at points (rows, Q, d)."""
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]), dtype=plain.dtype)
    tables = plain.tabulate(order, flat)
    return tables.reshape(len(tables), *points.shape[:2], *tables.shape[2:])


def _facets_of(points: np.ndarray, count: int) -> np.ndarray:
    """The vertex opposite the facet on which each row's points lie."""
    return np.broadcast_to(np.abs(_barycentric(points)).max(axis=-2).argmin(axis=-1), count)
