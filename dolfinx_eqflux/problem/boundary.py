"""The boundary, sorted by condition, and the directions in which test functions are free on it."""

import numbers
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.cells.facet_data import FacetData
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.elements.polynomials import constant_mode
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.problem.conditions import Condition, Dirichlet, Pressure, Slip, Traction
from dolfinx_eqflux.problem.fields import as_vector
from dolfinx_eqflux.problem.flattening import flatten, single_precision
from dolfinx_eqflux.problem.guides import Guides, free_directions
from dolfinx_eqflux.problem.placement import Placed, Reading, place

__all__ = ["Boundary", "free_directions"]


class Boundary:
    """Checked conditions on the owned cells' facets. Making one is collective.

    Attributes:
        cells: The given ones, with guided walls made flat that are so to single precision.
        round_off: The relative noise in data on those cells.
        reading: What ``bcs`` say.
        findings: About kinks in guided walls.
        walls: The facets with a given velocity, the unnamed ones included.
        openings: Those with a given traction, the parallel ones included.
        parallels: The open facets with no tangential velocity; their traction is normal.
        slips: The slip facets.
        guided: The slip and the parallel facets, which hold some directions and not others.
        guides: The directions that these leave free.
        unnamed: (n, d + 1), the facets that are no-slip because no condition names them.
        velocity: g on the walls.
        traction: t on the openings.
        plain: Whether no condition was given.
        guided_values: Gives the velocity (near, N, d) in the directions that guided facets hold.
            It is ``None``, for zero, but in the adjoint problem of a force.
    """

    def __init__(
        self,
        cells: Simplices,
        conditions: Sequence[Condition] | None,
        reading: Reading | None = None,
    ) -> None:
        self.reading, self.round_off = reading or Reading(), cells.round_off
        self._placed = place(cells, conditions, self.reading.conditions)
        self.plain = not self._placed
        self.guided_values: Callable[[Skeleton], np.ndarray] | None = None
        velocities, tractions = [], []
        for condition, mask in ((part.condition, part.mask) for part in self._placed):
            if isinstance(condition, Dirichlet) and condition.g is not None:
                g = as_vector("Dirichlet's g", condition.g, cells.source, True)
                velocities.append((g, mask))
            elif isinstance(condition, Traction) and condition.t is not None:
                tractions.append((_traction(condition.t, cells.source), mask))
            elif isinstance(condition, Pressure):
                tractions.append((_push(condition, cells.source), mask))
        self._sort_facets(cells)
        self.findings = self._treat_kinks() if self.guided.exists else []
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

    @property
    def held(self) -> np.ndarray:
        """The projectors (F, d, d) onto the directions that are zero on the guided facets."""
        return self.guides.held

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
        free = ~self.walls.touched_vertices()[:, None, None]
        return free * (self.guides.at_vertices() if self.guided.exists else np.eye(self.cells.dim))

    @cached_property
    def closed(self) -> np.ndarray:
        """Whether each piece lacks an open facet, so that its pressure has a free constant."""
        return ~self.cells.pieces.hold(self.openings.owners)

    def guide(self, skeleton: Skeleton, values: np.ndarray) -> np.ndarray:
        """Nodal values (near, N, d), with what the guided facets hold set to their data."""
        if not self.guided.exists:
            return values
        given = 0.0 if self.guided_values is None else self.guided_values(skeleton)
        return given + (self.guides.at_nodes(skeleton) @ (values - given)[..., None])[..., 0]

    def describe(self, traction: np.ndarray) -> list[str]:
        """A line for each condition, as it was understood. Collective.

        Args:
            traction: Its Legendre coefficients (open facets, modes, d), in the user's units.
        """
        cells, lines = self.cells, []
        for part in (*self._placed, Placed(Dirichlet(None), self.unnamed, "by default")):
            count = cells.msh.comm.allreduce(len(np.unique(cells.parent_facets[part.mask])))
            if not count:
                continue
            points = Facets(cells, part.mask).coordinates.reshape(-1, cells.dim)
            box = np.array([(sign * points).max(axis=0, initial=-np.inf) for sign in (-1, 1)])
            cells.msh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
            box = np.where(np.abs(box) > self.round_off * cells.extent, box * [[-1], [1]], 0.0)
            where = " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in box.T)
            line = f"{_in_words(part.condition)} on {count} facet{'s' * (count > 1)} in {where}"
            if isinstance(part.condition, Traction) and part.condition.t is not None:
                line += f", with the net force {self._net_force(traction, part.mask)}"
            lines.append(line + f", {part.origin}" * bool(part.origin))
        return lines

    def _net_force(self, traction: np.ndarray, mask: np.ndarray) -> str:
        """It shows a traction's sign and its units."""
        comm, chosen = self.cells.msh.comm, mask[self.openings.mask]
        forces = traction[chosen, 0] * self.openings.determinants[chosen, None]
        net, gross = (comm.allreduce(a.sum(axis=0)) for a in (forces, np.abs(forces)))
        net = np.where(np.abs(net) > self.round_off * gross.max(), net, 0.0)
        return f"({', '.join(f'{part:.4g}' for part in net / constant_mode(len(net) - 1))})"

    def _sort_facets(self, cells: Simplices) -> None:
        def union(kind: Any, parallel: bool = False) -> np.ndarray:
            parts = [p for p in self._placed if isinstance(p.condition, kind)]
            masks = [
                p.mask for p in parts if not parallel or getattr(p.condition, "parallel", False)
            ]
            return np.any([np.zeros_like(cells.exterior), *masks], axis=0)

        self.cells, self.unnamed = cells, cells.exterior & ~union(Condition)
        self.walls = Facets(cells, self.unnamed | union(Dirichlet))
        self.openings = Facets(cells, union(Traction | Pressure))
        self.parallels = Facets(cells, union(Pressure, parallel=True))
        self.slips = Facets(cells, union(Slip))
        self.guided = Facets(cells, self.slips.mask | self.parallels.mask)
        self.guides = Guides(self.guided, self.slips.mask[self.guided.mask])
        #: The projectors (pieces, d, d) onto the constant velocities that the conditions admit.
        self.floating = self.guides.at_pieces()
        self.floating *= ~cells.pieces.hold(self.walls.owners)[:, None, None]

    def _treat_kinks(self) -> list[Finding]:
        """Flatten the guided walls if that is needed and possible, and report what is left."""
        cells, guided, findings = self.cells, self.guided, []
        angle, where = self.guides.ignored_kink(self.floating)
        straight = guided.mask.copy()
        straight[guided.mask] = ~guided.curved
        if angle and (moved := flatten(Facets(cells, straight))) is not None:
            shift = float(np.abs(moved.coordinates - cells.coordinates).max(initial=0.0))
            shift = cells.msh.comm.allreduce(shift, op=MPI.MAX)
            self._sort_facets(moved)
            angle, where = self.guides.ignored_kink(self.floating)
            if shift > tolerances.DISTANCE_ROUND_OFF * np.abs(cells.box).max():
                self.round_off = max(self.round_off, 4 * single_precision(cells) / cells.extent)
                note = (
                    "Slip or parallel facets that are flat to single precision were taken for "
                    "flat. The bound is for the domain whose vertices are moved onto their "
                    f"planes, by {shift:.1e} at most."
                )
                findings.append(Finding(note))
        if angle:
            note = (
                f"Slip or parallel facets meet at an angle of about {angle:.1e} near {where}. The "
                "estimate takes them for flat, and leaves out that kink's energy. Put the wall's "
                "vertices on one plane for a guarantee."
            )
            findings.append(Finding(note, Assumption.ADMISSIBLE))
        if cells.msh.comm.allreduce(bool(guided.warped.any()), op=MPI.LOR):
            note = (
                "On curved slip or parallel facets, the condition is met at nodes alone, along an "
                "averaged normal. The result is an estimate, with no guarantee."
            )
            findings.append(Finding(note, Assumption.ADMISSIBLE))
        return findings


def _in_words(condition: Condition) -> str:
    if isinstance(condition, Dirichlet):
        return "no slip" if condition.g is None else "a given velocity"
    if isinstance(condition, Traction):
        return "no traction" if condition.t is None else "a given traction"
    if isinstance(condition, Slip):
        return "free slip"
    p = condition.p.value if isinstance(condition.p, fem.Constant) else condition.p
    words = "a given pressure" if isinstance(p, ufl.core.expr.Expr) else f"the pressure {p:.6g}"
    return words + " with no tangential velocity" * bool(condition.parallel)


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
