"""The Dirichlet data as continuous polynomials that keep each facet's flux."""

from mpi4py import MPI

import numpy as np

from dolfinx_eqflux.cells.sampling import polynomial_degree
from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.checks import worst_place
from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.survey import Survey
from dolfinx_eqflux.problem.traces import facet_nodes

__all__ = ["WallValues"]

# This rule serves where polynomials of its degree are proven to come within this share of g.
_PLAIN_RULE, _EXACT = 16, 1e-14
# By dimension, the degree of the rule for all other data.
_DENSE_RULE = {2: 127, 3: 30}
# By this many degrees, a second rule checks the first.
_FINER = 6
# A net flux is put down to quadrature up to this many times the change under a finer rule.
_FLUX_SAFETY = 100
# Beyond this many times, there is no guarantee.
_FLUX_DOUBT = 10
# Most of f may be a gradient that drives nothing, so only this share of it counts as a velocity.
_DRIVEN = 1e-4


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
        unbounded: A place near which g could not be bounded, or nothing.
    """

    def __init__(
        self, boundary: Boundary, force: np.ndarray, speed: float, quadrature_degree: int | None
    ) -> None:
        self.boundary, cells, walls = boundary, boundary.cells, boundary.walls
        self._comm, data = cells.msh.comm, boundary.velocity
        self._interpolants: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        # On a curved facet, the flux takes as many moments as the normal has.
        moments = (cells.dim - 1) * (cells.geometry_degree - 1)
        plain = _PLAIN_RULE if data.degree is None else data.degree
        means, rests = data.project(moments, plain + moments)
        sizes = np.hypot(walls.norms(means), rests) / np.sqrt(walls.determinants)
        largest = self._greatest(sizes) * polynomials.constant_mode(cells.dim - 1)
        driven = _DRIVEN * self._greatest(np.abs(force)) * cells.extent**2
        self._slip_fluxes, pressed = self._through_slips()
        size = max(speed or driven, largest, pressed)
        self.noise = boundary.round_off * size
        self.fluxes, self.removed, self._rule = walls.fluxes(means), 0.0, plain
        self._surveys = [
            Survey(expr, walls, chosen)
            for expr, chosen in data.pieces
            if polynomial_degree(expr, cells) is None
        ]
        for survey in self._surveys:
            survey.divide(size)
        changes = np.zeros(len(walls))
        if data.degree is None:
            changes = self._refine_fluxes(moments, largest, quadrature_degree or 0)
        self.flux_errors = self._close(changes)

        # Two polynomials of a degree that agree at its nodes on an edge agree all along it. For
        # other data, what they differ by between the nodes counts in the remainder.
        degree = 3 if data.degree is None else min(max(data.degree, 1), 8)
        nodes = polynomials.hats(facet_nodes(cells.dim, degree)) @ walls.coordinates
        gaps = np.concatenate([self._agreed(degree)[1].ravel(), *(s.gaps for s in self._surveys)])
        places = np.vstack([nodes.reshape(-1, cells.dim), *(s.gap_places for s in self._surveys)])
        gap, place = worst_place(self._comm, gaps, places)
        self.jump, self.jump_share = place * (gap > 10 * self.noise), gap / (largest or 1.0)
        places = np.vstack([places[:0], *(survey.unbounded for survey in self._surveys)])
        self.unbounded = worst_place(self._comm, np.ones(len(places)), places)[1]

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

    def misses(self, interpolant: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The L² norms (F,) of g less an interpolant, and the H^½ seminorms of its narrow parts."""
        projection, rest = self.boundary.velocity.project(degree, self._rule + degree)
        norms = np.hypot(self.boundary.walls.norms(projection - interpolant), rest)
        squares = sum((s.features(interpolant, degree) for s in self._surveys), 0 * norms)
        return norms, np.sqrt(squares)

    def _refine_fluxes(self, moments: int, largest: float, requested: int) -> np.ndarray:
        """Take the fluxes by a rule that suits g; return by how much (F,) each may be wrong."""
        walls, data = self.boundary.walls, self.boundary.velocity
        misfits = sum((s.misfits(_PLAIN_RULE) for s in self._surveys), np.zeros(len(walls)))
        highest = max(polynomial_degree(expr, walls.cells) or 0 for expr, _ in data.pieces)
        if self._greatest(misfits) <= _EXACT * largest and highest <= _PLAIN_RULE:
            return 2 * misfits * walls.determinants
        self._rule = max(_DENSE_RULE[walls.cells.dim], requested, highest) + _FINER
        coarse, self.fluxes = (
            walls.fluxes(data.project(moments, self._rule - less)[0]) for less in (_FINER, 0)
        )
        changes = np.abs(self.fluxes - coarse)
        for by_parts in (survey.hidden_fluxes() for survey in self._surveys):
            # Parts see all that a dense rule does, and what it misses.
            changes = np.fmax(changes, np.abs(by_parts - self.fluxes))
            self.fluxes = np.where(np.isnan(by_parts), self.fluxes, by_parts)
        return changes

    def _agreed(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The interpolant, and by how much (F, nodes) the facets had to give way to each other."""
        if degree in self._interpolants:
            return self._interpolants[degree]
        boundary, walls = self.boundary, self.boundary.walls
        skeleton = Skeleton(boundary.cells, degree)
        values = skeleton.facet_basis @ boundary.velocity.interpolate(degree)
        # Where data disagree the slower one wins, so that a cavity's walls stay tight.
        speeds = (values**2).sum(axis=2, keepdims=True) / (self.noise**2 or 1.0)
        agreed = skeleton.mean(walls, values, 1 / (1 + speeds))
        agreed = skeleton.on_facets(walls, boundary.guide(skeleton, agreed))
        found = np.linalg.inv(skeleton.facet_basis) @ agreed, np.abs(agreed - values).max(axis=2)
        return self._interpolants.setdefault(degree, found)

    def _through_slips(self) -> tuple[np.ndarray | float, float]:
        """The flux (pieces,) that is given through slip facets, and the greatest speed there."""
        boundary, slips = self.boundary, self.boundary.slips
        if boundary.guided_values is None:
            return 0.0, 0.0
        skeleton = Skeleton(boundary.cells, 2)
        values = skeleton.on_facets(slips, boundary.guided_values(skeleton))
        fluxes = slips.fluxes(np.linalg.inv(skeleton.facet_basis) @ values)
        return boundary.cells.pieces.sums(fluxes, slips.owners), self._greatest(np.abs(values))

    def _close(self, changes: np.ndarray) -> np.ndarray:
        """Take the net flux out of each closed piece. ``changes`` (F,) come from a finer rule."""
        boundary, walls, pieces = self.boundary, self.boundary.walls, self.boundary.cells.pieces
        labels, noise = pieces.labels[walls.owners], self.noise * walls.determinants
        nets = (pieces.sums(self.fluxes, walls.owners) + self._slip_fluxes) * boundary.closed
        errors, noises = (pieces.sums(part, walls.owners) for part in (changes, noise))
        if boundary.guided_values is not None:
            noises += self.noise * pieces.sums(boundary.slips.determinants, boundary.slips.owners)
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

    def _greatest(self, values: np.ndarray) -> float:
        return self._comm.allreduce(float(values.max(initial=0.0)), op=MPI.MAX)
