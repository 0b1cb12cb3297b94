"""The Dirichlet data as continuous polynomials that keep each facet's flux."""

import itertools

from mpi4py import MPI

import numpy as np

from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.checks import worst_place
from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.load import FINER
from dolfinx_eqflux.problem.traces import facet_nodes

__all__ = ["WallValues", "slip_freedom"]

# By dimension, the degree of the rule that looks for what lies between the interpolation nodes.
_DENSE_RULE = {2: 127, 3: 30}
# A net flux is put down to quadrature up to this many times the change under a finer rule.
_FLUX_SAFETY = 100
# Beyond this many times, there is no guarantee.
_FLUX_DOUBT = 10
# Most of f may be a gradient that drives nothing, so only this share of it counts as a velocity.
_DRIVEN = 1e-4
_EDGE_STEPS = 128
# A step along an edge is a jump if it stands out by this factor.
_STEEPER = 8


class WallValues:
    """The Dirichlet data on all walls, checked for jumps and for a net flux.

    Making one is collective, and raises if data that the user stated flow into a closed domain.

    Args:
        boundary: The conditions.
        force: The Legendre coefficients of f / nu.
        speed: The size of u_h, beside which round-off in g is judged. If it is zero, f stands in.
        quadrature_degree: The least degree of the rule for data that are no polynomial.

    Attributes:
        noise: The speed below which a value is round-off.
        fluxes: (F,), through each true wall facet; they sum to zero on each closed piece.
        flux_errors: (pieces,), by how much those may differ from g's, in all.
        removed: The largest net flux that was taken out of a piece and that no error explains.
        jump: A place where g jumps or has a part that a guided facet holds at zero, or nothing.
        jump_share: The largest such gap between facets, over the size of g.
    """

    def __init__(
        self, boundary: Boundary, force: np.ndarray, speed: float, quadrature_degree: int | None
    ) -> None:
        self.boundary, cells, walls = boundary, boundary.cells, boundary.walls
        self._comm, data = cells.msh.comm, boundary.velocity
        self._rule = max(_DENSE_RULE[cells.dim], quadrature_degree or 0) + FINER
        # On a curved facet, the flux takes as many moments as the normal has.
        moments = (cells.dim - 1) * (cells.geometry_degree - 1)
        rules = [self._rule - FINER, self._rule] if data.degree is None else [data.degree + moments]
        projections = [data.project(moments, rule) for rule in rules]
        means, rests = projections[-1]
        sizes = np.hypot(walls.norms(means), rests) / np.sqrt(walls.determinants)
        largest = self._greatest(sizes) * polynomials.constant_mode(cells.dim - 1)
        driven = _DRIVEN * self._greatest(np.abs(force)) * cells.extent**2
        self.noise = boundary.round_off * max(speed or driven, largest)
        self.fluxes, self.removed = walls.fluxes(means), 0.0
        self.flux_errors = self._close(np.abs(self.fluxes - walls.fluxes(projections[0][0])))
        # Two polynomials of a degree that agree at its nodes on an edge agree all along it.
        # Beyond degree 8 that is a check, as for any other data.
        degree = 8 if data.degree is None else min(max(data.degree, 1), 8)
        gaps = self._agreed(degree)[1]
        nodes = facet_nodes(cells.dim, degree)
        gap, place = worst_place(self._comm, gaps, polynomials.hats(nodes) @ walls.coordinates)
        self.jump, self.jump_share = place * (gap > 10 * self.noise), gap / (largest or 1.0)
        if data.degree is None and not self.jump and self._jumps_along_edges():
            self.jump = "a wall"

    def interpolate(self, degree: int) -> np.ndarray:
        """The Legendre coefficients (F, modes, d) of a continuous interpolant."""
        own, modes = self.boundary.velocity.degree, polynomials.num_modes
        if self.jump and self.boundary.reading.moments and own is not None and own < degree:
            # Joining them at more nodes than they need would only add wiggles.
            joined = self._agreed(max(own, 1))[0]
            return polynomials.padded(joined, modes(self.boundary.cells.dim - 1, degree))
        return self._agreed(degree)[0]

    def with_fluxes(self, coefficients: np.ndarray) -> np.ndarray:
        """The field plus, on each facet, the normal bubble of degree d that restores its flux."""
        walls, dim = self.boundary.walls, self.boundary.cells.dim
        points, weights = polynomials.quadrature(dim - 1, 2 * dim)
        bubble = polynomials.legendre(dim, points) * weights @ polynomials.hats(points).prod(axis=1)
        bubbles = bubble[:, None] * walls.normals[:, None]
        missing = (self.fluxes - walls.fluxes(coefficients)) / walls.fluxes(bubbles)
        result = polynomials.padded(coefficients, len(bubble))
        result[:, : len(bubble)] += missing[:, None, None] * bubbles
        return result

    def misses(self, interpolant: np.ndarray, degree: int) -> np.ndarray:
        """The L² norms (F,) of g less an interpolant, by the dense rule."""
        projection, rest = self.boundary.velocity.project(degree, self._rule)
        return np.hypot(self.boundary.walls.norms(projection - interpolant), rest)

    def _agreed(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The interpolant, and by how much (F, nodes) the facets had to give way to each other."""
        boundary, walls = self.boundary, self.boundary.walls
        skeleton = Skeleton(boundary.cells, degree)
        values = skeleton.facet_basis @ boundary.velocity.interpolate(degree)
        # Where data disagree the slower one wins, so that a cavity's walls stay tight.
        speeds = (values**2).sum(axis=2, keepdims=True) / (self.noise**2 or 1.0)
        agreed = skeleton.mean(walls, values, 1 / (1 + speeds))
        if boundary.guided.exists:
            agreed = (slip_freedom(boundary, skeleton) @ agreed[..., None])[..., 0]
        agreed = skeleton.on_facets(walls, agreed)
        return np.linalg.inv(skeleton.facet_basis) @ agreed, np.abs(agreed - values).max(axis=2)

    def _close(self, changes: np.ndarray) -> np.ndarray:
        """Take the net flux out of each closed piece. ``changes`` (F,) come from a finer rule."""
        boundary, walls, pieces = self.boundary, self.boundary.walls, self.boundary.cells.pieces
        labels, noise = pieces.labels[walls.owners], self.noise * walls.determinants
        nets = pieces.sums(self.fluxes, walls.owners) * boundary.closed
        errors, noises = (pieces.sums(part, walls.owners) for part in (changes, noise))
        excess = np.abs(nets) > _FLUX_SAFETY * errors + noises
        if excess.any() and not boundary.reading.interpolated:
            net = nets[excess][0]
            raise ValueError(
                f"boundary: the Dirichlet data have a net {'in' if net < 0 else 'out'}flow (flux "
                f"{abs(net):.3g}) in a closed "
                f"{'domain' if pieces.count == 1 else 'piece of the mesh'}, so no solution exists. "
                "Balance the data, or open an outlet with Traction."
            )
        unexplained = np.abs(nets) > _FLUX_DOUBT * errors + noises
        self.removed = float(max(nets * unexplained, key=abs))
        shares = np.where(excess[labels], np.abs(self.fluxes), _FLUX_SAFETY * changes + noise)
        totals = pieces.sums(shares, walls.owners)
        self.fluxes -= (nets / np.where(totals > 0, totals, 1.0))[labels] * shares
        return errors + np.abs(nets) * ~unexplained

    def _jumps_along_edges(self) -> bool:
        walls, dim = self.boundary.walls, self.boundary.cells.dim
        ends = np.array(list(itertools.combinations(polynomials.vertices(dim - 1), 2)))
        along = np.linspace(0, 1, _EDGE_STEPS + 1)[:, None]
        points = ends[:, :1] + along * (ends[:, 1:] - ends[:, :1])
        values = self.boundary.velocity.sample(points.reshape(-1, dim - 1))
        steps = np.diff(values.reshape(len(walls), *points.shape[:2], dim), axis=2)
        # Inside an edge, a jump is a step beyond both of its neighbours. A kink's can be so only
        # by as much as the data bend next to it.
        triples = np.lib.stride_tricks.sliding_window_view(steps[:, :, 1:-1], 3, axis=2)
        outliers = np.abs(steps[:, :, 2:-2] - np.median(triples, axis=4)).max(axis=3)
        bends = np.abs(np.diff(steps, axis=2)).max(axis=3)
        beside = np.maximum(bends[..., :-3], bends[..., 3:])
        allowed = _STEEPER * np.maximum(beside, np.median(bends, axis=2, keepdims=True))
        if self._greatest(outliers - allowed) > 10 * self.noise:
            return True
        steps = np.sort(np.abs(steps).max(axis=3), axis=2)
        lengths = np.ptp(walls.coordinates, axis=1).max(axis=1)[:, None]
        # An edge's two largest steps may be the two sides of one spike or strip.
        slope = self._greatest(steps[..., -3] / lengths)
        return self._greatest(steps[..., -1] - _STEEPER * slope * lengths) > 10 * self.noise

    def _greatest(self, values: np.ndarray) -> float:
        return self._comm.allreduce(float(values.max(initial=0.0)), op=MPI.MAX)


def slip_freedom(boundary: Boundary, skeleton: Skeleton) -> np.ndarray:
    """The projectors (near, N, d, d) onto the directions that all guided facets at a node allow."""
    return boundary.guides.at_nodes(skeleton)
