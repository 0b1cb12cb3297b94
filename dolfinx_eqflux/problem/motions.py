"""The motions that the conditions leave free, and the balance of the load against them."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import (
    constant_mode,
    degree_of,
    hat_coefficients,
    num_modes,
    traces,
)
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.equation import Equation
from dolfinx_eqflux.problem.guides import free_directions
from dolfinx_eqflux.problem.load import Load

__all__ = ["Motions", "balance_load", "free_motions", "free_translations"]

# A net force is no error up to this many times the uncertainty of its quadrature.
_FORCE_SAFETY = 100


@dataclass(frozen=True)
class Motions:
    """M rigid motions m(x) = shift + spin (x - centre) for each piece, the same on every rank.

    A piece's first ``counts`` motions are orthonormal in L² of the piece, and span its free ones.
    The others are zero. M is the greatest count, so it is zero if nothing is free.

    Attributes:
        cells: The mesh.
        counts: (pieces,).
        centres: (pieces, d), the centroids.
        shifts: (pieces, M, d).
        spins: (pieces, M, d, d), the gradients, which are skew.
    """

    cells: Simplices
    counts: np.ndarray
    centres: np.ndarray
    shifts: np.ndarray
    spins: np.ndarray

    def at(self, points: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The values (rows, M, Q, d) at physical points (rows, Q, d) of some cells."""
        labels = self.cells.pieces.labels[rows]
        arms = points - self.centres[labels, None]
        return self.shifts[labels, :, None] + arms[:, None] @ self.spins[labels].mT

    def coefficients(self) -> np.ndarray:
        """The Legendre coefficients (n, M, d + 1, d) on the cells."""
        return hat_coefficients(self.cells.dim).T @ self.at(self.cells.coordinates)


def free_translations(boundary: Boundary, equation: Equation) -> np.ndarray:
    """Projectors (pieces, d, d) onto the constant velocities in V₀ that have no energy."""
    return boundary.floating * ~_anchored(boundary, equation)[:, None, None]


def free_motions(boundary: Boundary, equation: Equation) -> Motions:
    """The fields in V₀ with no energy: translations, and for a symmetric stress rotations.

    Collective.
    """
    cells, pieces, dim = boundary.cells, boundary.cells.pieces, boundary.cells.dim
    anchored = _anchored(boundary, equation)
    if anchored.all():
        empty = np.zeros((pieces.count, 0, dim, dim))
        return Motions(cells, 0 * anchored, empty.sum(axis=(1, 2)), empty[..., 0], empty)
    rigid, guided = _rigid_motions(cells, equation.symmetric), boundary.guided
    values = rigid.at(guided.coordinates, guided.owners)
    strains = np.einsum("fiva,fab,fjvb->fij", values, boundary.held, values)
    admitted = free_directions(pieces.sums(strains, guided.owners)) * ~anchored[:, None, None]
    modes = rigid.coefficients()
    masses = pieces.sums(np.einsum("n,nima,njma->nij", cells.determinants, modes, modes))
    counts = np.rint(np.trace(admitted, axis1=1, axis2=2)).astype(int)
    squares, vectors = (
        part[..., ::-1][..., : counts.max()]
        for part in np.linalg.eigh(admitted @ masses @ admitted)
    )
    free = np.arange(counts.max()) < counts[:, None]
    weights = (vectors * (free / np.sqrt(np.where(free, squares, 1.0)))[:, None]).mT
    spins = np.einsum("pij,pjab->piab", weights, rigid.spins)
    return Motions(cells, counts, rigid.centres, weights @ rigid.shifts, spins)


def balance_load(boundary: Boundary, equation: Equation, load: Load) -> tuple[Load, list[Finding]]:
    """The load less its work on the free motions; that must be small. Collective."""
    motions = free_motions(boundary, equation)
    if not motions.counts.any():
        return load, []
    cells, openings, pieces = boundary.cells, boundary.openings, boundary.cells.pieces
    dim, modes = cells.dim, motions.coefficients()
    on_facets = hat_coefficients(dim - 1).T @ motions.at(openings.coordinates, openings.owners)
    works = pieces.sums(
        np.einsum("n,nima,nma->ni", cells.determinants, modes, load.force[:, : dim + 1])
        + openings.to_cells(
            np.einsum("f,fima,fma->fi", openings.determinants, on_facets, load.traction[:, :dim])
        )
    )
    if cells.has_curved:
        works += _bent_works(boundary, motions, load)
    gross = np.abs(load.force).sum(axis=(1, 2)) * cells.determinants / constant_mode(dim)
    gross += openings.to_cells(np.abs(load.traction).sum(axis=(1, 2)) * openings.determinants)
    speeds = np.linalg.norm(motions.at(cells.coordinates), axis=3).max(axis=(1, 2))
    noise, changes = (pieces.sums(speeds * a) for a in (boundary.round_off * gross, load.doubts))
    sizes, allowed = np.linalg.norm(works, axis=1), _FORCE_SAFETY * changes + noise
    if (excess := sizes > allowed).any():
        piece = int(excess.argmax())
        raise ValueError(_imbalance(boundary, equation, motions, piece, works, allowed[piece]))
    force = load.force.copy()
    force[:, : dim + 1] -= np.einsum("ni,nima->nma", works[pieces.labels], modes)
    note = (
        f"f and the tractions seem to have a net force{' or torque' * equation.symmetric} in a "
        "direction that no condition holds. The bound is for the load with it removed; balance "
        "them, or raise quadrature_degree."
    )
    doubtful = (sizes > 2 * changes + noise).any()
    return replace(load, force=force), [Finding(note, Assumption.SOLVABLE)] * bool(doubtful)


def _bent_works(boundary: Boundary, motions: Motions, load: Load) -> np.ndarray:
    """What the curved cells' displacement adds to the works (pieces, M) on the rotations."""
    cells, openings = boundary.cells, boundary.openings
    arms = np.zeros((len(cells.volumes), *cells.displacement.shape[1:]))
    arms[cells.curved] = cells.displacement
    facet_arms = traces(cells.dim, cells.geometry_degree)[openings.corners] @ arms[openings.owners]

    def moments(force: np.ndarray, arm: np.ndarray, determinants: np.ndarray) -> np.ndarray:
        modes = min(force.shape[1], arm.shape[1])
        return force[:, :modes].mT @ arm[:, :modes] * determinants[:, None, None]

    totals = cells.pieces.sums(moments(load.force, arms, cells.determinants))
    order = degree_of(cells.dim, load.force.shape[1])
    balanced = load.traction[:, : num_modes(cells.dim - 1, order)]
    totals += cells.pieces.sums(
        moments(balanced, facet_arms, openings.determinants), openings.owners
    )
    return np.einsum("piab,pab->pi", motions.spins, totals)


def _anchored(boundary: Boundary, equation: Equation) -> np.ndarray:
    """Whether a wall or a drag holds each piece."""
    holding = [boundary.walls.owners]
    if equation.reaction is not None:
        holding.append(np.flatnonzero(equation.reaction.high > 0))
    return boundary.cells.pieces.hold(np.concatenate(holding))


def _rigid_motions(cells: Simplices, rotations: bool) -> Motions:
    """All translations, and if asked all rotations, with speeds of about one on each piece."""
    pieces, dim, eye = cells.pieces, cells.dim, np.eye(cells.dim)
    volumes = pieces.sums(cells.volumes)
    centres = pieces.sums(cells.volumes[:, None] * cells.coordinates.mean(axis=1))
    centres /= volumes[:, None]
    arms = ((cells.coordinates - centres[pieces.labels, None]) ** 2).sum(axis=2).mean(axis=1)
    radii = np.sqrt(pieces.sums(cells.volumes * arms) / volumes)
    planes = list(itertools.combinations(eye, 2)) * rotations
    spins = np.array([0 * eye] * dim + [np.outer(b, a) - np.outer(a, b) for a, b in planes])
    shifts = np.tile(np.eye(len(spins), dim), (pieces.count, 1, 1))
    counts = np.full(pieces.count, len(spins))
    return Motions(cells, counts, centres, shifts, spins / radii[:, None, None, None])


def _imbalance(
    boundary: Boundary,
    equation: Equation,
    motions: Motions,
    piece: int,
    works: np.ndarray,
    allowed: float,
) -> str:
    """The message for a piece on whose motions the load does the ``works``."""
    volume = boundary.cells.pieces.sums(boundary.cells.volumes)[piece]
    drift = free_translations(boundary, equation)[piece] @ (works[piece] @ motions.shifts[piece])
    if not equation.symmetric or np.linalg.norm(drift) * np.sqrt(volume) > allowed:
        fault = f"the net force {equation.nu * volume * drift} in a direction"
    else:
        # The excess is a motion m with (f, m) = |works|², which turns at the rate |spin|/√2.
        rate = np.linalg.norm(np.tensordot(works[piece], motions.spins[piece], 1)) / np.sqrt(2)
        torque = equation.nu * (works[piece] ** 2).sum() / rate
        fault = f"a net torque of size {torque:.3g} about an axis"
    return (
        f"f and the tractions are not balanced: they have {fault} that no condition holds, so no "
        "solution exists. Balance them, or hold the flow: pass the bcs of your solver, or add a "
        "Dirichlet condition to boundary."
    )
