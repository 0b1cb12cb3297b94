"""The boundary, sorted by condition, and the directions in which test functions are free on it."""

import numbers
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_eqflux.cells.facet_data import FacetData
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.checks import require
from dolfinx_eqflux.problem.conditions import Condition, Dirichlet, Pressure, Slip, Traction
from dolfinx_eqflux.problem.fields import as_vector

__all__ = ["Boundary", "free_directions"]

# Normals count as parallel up to the square of this angle; eigenvalues resolve no less.
_PARALLEL = 1e-13


class Boundary:
    """Checked conditions on the owned cells' facets. Making one is collective.

    Attributes:
        walls: The facets with a given velocity, the unnamed ones included.
        openings: Those with a given traction, the parallel ones included.
        parallels: The open facets with no tangential velocity; their traction is normal.
        slips: The slip facets.
        guided: The slip and the parallel facets, which hold some directions and not others.
        unnamed: (n, d + 1), the facets that are no-slip because no condition names them.
        velocity: g on the walls.
        traction: t on the openings.
        plain: Whether no condition was given.
    """

    def __init__(self, cells: Simplices, conditions: Sequence[Condition] | None) -> None:
        self.cells, conditions = cells, _as_conditions(conditions)
        named = list(zip(conditions, _masks(cells, conditions), strict=True))
        self.plain = not conditions

        def union(kind: Any) -> np.ndarray:
            masks = [mask for condition, mask in named if isinstance(condition, kind)]
            return np.any([np.zeros_like(cells.exterior), *masks], axis=0)

        self.unnamed = cells.exterior & ~union(Condition)
        self.walls = Facets(cells, self.unnamed | union(Dirichlet))
        self.openings = Facets(cells, union(Traction | Pressure))
        parallel = [mask for c, mask in named if isinstance(c, Pressure) and c.parallel]
        self.parallels = Facets(cells, np.any([np.zeros_like(cells.exterior), *parallel], axis=0))
        self.slips = Facets(cells, union(Slip))
        self.guided = Facets(cells, self.slips.mask | self.parallels.mask)
        velocities, tractions = [], []
        for condition, mask in named:
            if isinstance(condition, Dirichlet) and condition.g is not None:
                velocities.append(
                    (as_vector("Dirichlet's g", condition.g, cells.source, True), mask)
                )
            elif isinstance(condition, Traction) and condition.t is not None:
                tractions.append((_traction(condition.t, cells.source), mask))
            elif isinstance(condition, Pressure):
                tractions.append((_push(condition, cells.source), mask))
        self.velocity = FacetData("Dirichlet's g", self.walls, velocities)
        self.traction = FacetData("Traction's t", self.openings, tractions)

    @property
    def all_walls(self) -> bool:
        """Whether the velocity is given on the whole boundary."""
        return not (self.openings.exists or self.slips.exists)

    @cached_property
    def slip_products(self) -> np.ndarray:
        """n nᵀ on the slip facets: (F, d, d)."""
        return self.slips.normals[:, :, None] * self.slips.normals[:, None]

    @cached_property
    def held(self) -> np.ndarray:
        """The projectors (F, d, d) onto the directions that are zero on the guided facets."""
        products = self.guided.normals[:, :, None] * self.guided.normals[:, None]
        slips = self.slips.mask[self.guided.mask]
        return np.where(slips[:, None, None], products, np.eye(self.cells.dim) - products)

    @cached_property
    def facet_freedom(self) -> np.ndarray:
        """The projectors onto the free directions: (local facets, d, d)."""
        cells, eye = self.cells, np.eye(self.cells.dim)
        entities = np.concatenate([cells.facets[part.mask] for part in (self.walls, self.guided)])
        held = np.concatenate([np.tile(eye, (len(self.walls), 1, 1)), self.held])
        return eye - cells.sums(cells.dim - 1, entities, held)

    @cached_property
    def vertex_freedom(self) -> np.ndarray:
        """The projectors onto the free directions: (local vertices, d, d)."""
        cells = self.cells
        corners = cells.local_vertices[self.guided.vertices]
        products = np.repeat(self.held[:, None], cells.dim, axis=1)
        freedom = free_directions(cells.sums(0, corners, products))
        freedom[self.walls.touched_vertices()] = 0.0
        return freedom

    @cached_property
    def floating(self) -> np.ndarray:
        """The projectors (pieces, d, d) onto the constant velocities that the conditions admit."""
        pieces = self.cells.pieces
        freedom = free_directions(pieces.sums(self.held, self.guided.owners))
        return freedom * ~pieces.hold(self.walls.owners)[:, None, None]

    @cached_property
    def closed(self) -> np.ndarray:
        """Whether each piece lacks an open facet, so that its pressure has a free constant."""
        return ~self.cells.pieces.hold(self.openings.owners)


def free_directions(products: np.ndarray) -> np.ndarray:
    """From sums of projectors (..., d, d), the projectors onto what all of them send to zero."""
    freedom = np.broadcast_to(np.eye(products.shape[-1]), products.shape).copy()
    held = products.any(axis=(-2, -1))
    values, vectors = np.linalg.eigh(products[held])
    free = vectors * (values <= _PARALLEL * values[:, -1:])[:, None]
    freedom[held] = free @ free.mT
    return freedom


def _traction(t: Any, msh: mesh.Mesh) -> ufl.core.expr.Expr:
    if isinstance(t, numbers.Number) or getattr(t, "ufl_shape", None) == ():
        raise TypeError(
            "Traction's t must be a vector, not a scalar. For a pressure p on these facets, pass "
            "Pressure(p, facets); for no traction, Traction(None, facets)."
        )
    return as_vector("Traction's t", t, msh, True)


def _push(condition: Pressure, msh: mesh.Mesh) -> ufl.core.expr.Expr:
    """The traction -p n."""
    p = condition.p
    if not isinstance(condition.parallel, bool | np.bool_):
        raise TypeError(f"Pressure's parallel must be True or False, not {condition.parallel!r}.")
    if isinstance(p, numbers.Real | np.ndarray) and np.asarray(p).dtype.kind in "iuf":
        p = fem.Constant(msh, np.array(p, dtype=np.float64))
    if getattr(p, "ufl_shape", None) != ():
        raise TypeError(
            "Pressure's p must be a real number, or a scalar UFL expression, Function or Constant. "
            "For a vector t, pass Traction(t, facets)."
        )
    return as_vector("Pressure's p", -p * ufl.FacetNormal(msh), msh, True)


def _as_conditions(conditions: Any) -> list[Condition]:
    if conditions is None:
        return []
    found = [conditions] if isinstance(conditions, Condition) else conditions
    if not isinstance(found, Sequence) or not all(isinstance(c, Condition) for c in found):
        raise TypeError(
            "boundary must be a sequence of Dirichlet, Traction, Pressure and Slip conditions. "
            "Pass DOLFINx's DirichletBCs to estimate_error as bcs=."
        )
    return list(found)


def _masks(cells: Simplices, conditions: list[Condition]) -> list[np.ndarray]:
    """Each condition's facets (n, d + 1)."""
    masks = [None if c.facets is None else _mask(cells, c) for c in conditions]
    uses = sum((mask for mask in masks if mask is not None), np.zeros_like(cells.facets))
    require(
        cells.msh.comm,
        (uses <= 1).all() and sum(mask is None for mask in masks) <= 1,
        "boundary names some facets twice; give each facet one condition, and facets=None to "
        "at most one.",
    )
    return [cells.exterior & (uses == 0) if mask is None else mask for mask in masks]


def _mask(cells: Simplices, condition: Condition) -> np.ndarray:
    comm, facet_map = cells.msh.comm, cells.msh.topology.index_map(cells.dim - 1)
    name, facets = type(condition).__name__, np.asarray(condition.facets)
    # A lone number is most likely a tag.
    indices = facets.ndim > 0 and (facets.size == 0 or facets.dtype.kind in "iu")
    if not comm.allreduce(indices, op=MPI.LAND):
        raise TypeError(
            f"boundary: {name}'s facets must be an array of facet indices, as tags.find(id) or "
            "locate_entities_boundary gives."
        )
    facets = facets.ravel().astype(np.int64)
    require(
        comm,
        ((facets >= 0) & (facets < facet_map.size_local + facet_map.num_ghosts)).all(),
        f"boundary: {name}'s facets are out of range; pass local facet indices of this mesh.",
    )
    mask = (cells.sums(cells.dim - 1, facets, np.ones(len(facets))) > 0)[cells.facets]
    require(
        comm,
        cells.exterior[mask].all(),
        f"boundary: {name}'s facets include interior ones; pass boundary facets only, as "
        "locate_entities_boundary gives.",
    )
    return mask
