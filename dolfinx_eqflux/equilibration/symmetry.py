"""Removes a stress's skew part by adding a curl, which keeps its equilibrium.

The skew part of curl Φ is minus a divergence: of Φ in 2D, and of the rows of Ψ = Φᵀ - (tr Φ) I in
3D. So liftings give Φ. docs/equations.md has the proof.
"""

from functools import cache, reduce

import numpy as np

from dolfinx_eqflux.admissible.fields import SplitField
from dolfinx_eqflux.admissible.lifting import Demand, Lifter
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.points import Points
from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.elements.polynomials import rotations
from dolfinx_eqflux.equilibration.residual import deviator
from dolfinx_eqflux.patches.topology import Patches
from dolfinx_eqflux.problem.boundary import free_directions
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["SkewRemoval", "curl"]


def curl(potentials: tuple[SplitField, ...], points: Points) -> np.ndarray:
    """curl Φ at the points: (rows, Q, d, d)."""
    table = _curl_table(points.cells.dim)
    return reduce(
        np.add,
        (
            np.tensordot(field.gradients(points), table[:, :, row], ((2, 3), (2, 3)))
            for row, field in enumerate(potentials)
        ),
    )


class SkewRemoval:
    """The liftings for Φ under a problem's conditions. Making one is collective.

    Attributes:
        sealed: (pieces,), whether no facet lets Φ out, so that ∫ skew σ must vanish first.
    """

    def __init__(self, problem: Problem, patches: Patches, weights: np.ndarray) -> None:
        self._problem, cells, boundary = problem, problem.cells, problem.boundary
        degree, guided = max(3, problem.order + 1), boundary.guided
        # Φ is free on walls and zero on open facets. On a straight guided facet in 2D, only the
        # part along which test functions are free must vanish.
        loose, freedom = np.zeros_like(guided.mask), None
        if cells.dim == 2 and guided.exists:
            loose[guided.mask] = ~guided.warped
            skeleton = Skeleton(cells, degree)
            held = (np.eye(2) - boundary.held).reshape(-1, 1, 4)
            sums = skeleton.total(guided, np.repeat(held, degree + 1, axis=1))
            freedom = np.tile(np.eye(2), (len(weights), len(skeleton.points), 1, 1))
            freedom[skeleton.near] = free_directions(sums.reshape(*sums.shape[:2], 2, 2))
        outlets = Facets(cells, boundary.walls.mask | (loose & boundary.slips.mask))
        patches = patches.with_walls(cells.exterior & ~boundary.walls.mask & ~loose)
        self.sealed = ~cells.pieces.hold(outlets.owners)
        self._lifter = Lifter(patches, outlets, degree, 1 / weights, None, freedom, problem.solvers)

    def potentials(
        self, skew: np.ndarray, curved_skew: np.ndarray, gap: np.ndarray
    ) -> tuple[SplitField, ...]:
        """The fields whose ``curl`` has the opposite skew part, and makes ``gap`` small.

        Args:
            skew: (c, n, modes), the stress times each of ``rotations``.
            curved_skew: (c, curved cells, modes), det A times the same on curved cells.
            gap: (n, modes, d, d), the stress less its aim.
        """
        problem, lifter, dim = self._problem, self._lifter, self._problem.cells.dim
        none = np.zeros(0, dtype=int), np.zeros((0, 0, dim))
        demands = [Demand(*sources, *none) for sources in zip(skew, curved_skew, strict=True)]
        gap = deviator(gap)
        scale = problem.norm(problem.cells.norms(gap))
        dofs = np.array([lifter.start(demand, scale) for demand in demands])
        transform = deviator(_curl_table(dim).reshape(dim, dim, -1).transpose(2, 0, 1))
        transform = transform.reshape(-1, dim * dim).T
        target = -lifter.tables.restriction[:, : gap.shape[1]] @ gap.reshape(
            *gap.shape[:2], dim * dim
        )
        target = target.reshape(*target.shape[:2], dim, dim)
        dofs = lifter.sweep(dofs, problem.settings.sweeps, 0.0, transform, target)
        return tuple(map(lifter.finish, dofs, demands))


@cache
def _curl_table(dim: int) -> np.ndarray:
    """(d, d, c, d, d): curl Φ from the gradients of the c lifted fields."""
    eye, turn = np.eye(dim), rotations(dim)
    if dim == 2:
        return np.einsum("ia,mjk->ijmak", eye, turn)
    return np.einsum("jkm,ai->ijmak", turn, eye) - np.einsum("ma,jki->ijmak", eye, turn) / 2
