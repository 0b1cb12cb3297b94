"""Whether u_h solves the stated problem at all, and which other one it may solve."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dolfinx_eqflux.bounds.pair import Pair
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.points import rule_of
from dolfinx_eqflux.checks import worst_place
from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.equilibration.galerkin import HatResidual, Hats, on_vertices
from dolfinx_eqflux.findings import Finding

__all__ = ["judge_consistency"]

type Advice = Callable[[np.ndarray], str | None]

# The residual dominates if its norm is above this share of the stress term. A discontinuous
# solution has a residual on the hats by its method, so there both terms count.
_DOMINANT, _DOMINANT_BROKEN = 0.5, 0.8
# An explanation fits if it leaves less than this share of the residual.
_FITS = 0.1
# On an open facet, u_h looks held by a wall if it is below this share of its greatest value.
_AT_REST = 0.02
_MOST_OPENINGS = 8
# With no load at all, a viscosity of zero would always fit.
_LEAST_FACTOR = 1e-7


def judge_consistency(pair: Pair) -> list[Finding]:
    """A finding if the residual of u_h dominates the bound; none otherwise. Collective."""
    problem, stress, near = pair.problem, pair.stress, pair.stress_terms
    limit = _DOMINANT * problem.norm(np.hypot(near.viscous, near.drag))
    if problem.broken or problem.projected or problem.cells.has_curved:
        terms = (near.viscous, near.drag, pair.velocity_terms.combined)
        limit = _DOMINANT_BROKEN * math.hypot(*map(problem.norm, terms))
    residual = _trusted_residual(pair)
    if not residual.exceeds(max(limit, stress.noise)):
        return []
    advice = _explain(pair, residual) or (
        "Check nu, f, the boundary conditions and the solver's tolerance. Periodic sides, Robin "
        "conditions and axial symmetry are not covered."
    )
    return [
        Finding(
            f"u_h does not solve the stated problem: its residual dominates the bound. {advice}"
        )
    ]


def _trusted_residual(pair: Pair) -> HatResidual:
    """The residual away from the cells on which a solver's rule only guesses at a coefficient."""
    residual, equation, cells = pair.stress.residual, pair.problem.equation, pair.problem.cells
    rough = equation.viscosity.rough | (equation.reaction.rough if equation.reaction else False)
    rough |= equation.extra_degrees > 0
    if not pair.problem.comm.allreduce(int(rough.sum())):
        return residual
    corners = cells.local_vertices[rough]
    clear = cells.sums(0, corners, np.ones(corners.shape))[: len(residual.vector), None] == 0
    return HatResidual(residual.hats, residual.vector * clear)


def _explain(pair: Pair, residual: HatResidual) -> str | None:
    """The first change of the problem after which little of the residual is left."""
    hats, fields, boundary = residual.hats, residual.hats.fields, pair.problem.boundary
    # The pressure's sign and constant were fitted to the wrong problem; each trial fits them anew.
    always = [hats.of_pressure(pair.stress.aim.pressure)]
    if boundary.openings.exists:
        always.append(_pushes(boundary.openings))
    for advice, parts, mask in _trials(pair, hats):
        columns = [fields.total(part) * mask for part in (*parts, *always)]
        gram = np.array([[fields.inner(a, b) for a in columns] for b in columns])
        scales = np.sqrt(gram.diagonal()) + np.finfo(float).tiny
        right = np.array([fields.inner(a, residual.vector) for a in columns]) / scales
        amounts = -np.linalg.lstsq(gram / scales / scales[:, None], right, rcond=1e-12)[0] / scales
        left = residual.vector * mask + sum(a * c for a, c in zip(amounts, columns, strict=True))
        words = advice(amounts[: len(parts)])
        if words and not HatResidual(hats, left).exceeds(_FITS * residual.energy):
            return words
    return None


def _trials(
    pair: Pair, hats: Hats
) -> Iterator[tuple[Advice, list[np.ndarray], np.ndarray | float]]:
    """Words for fitted amounts; the residual's change by each; the vertices that count."""
    problem, aim = pair.problem, pair.stress.aim
    cells, equation, nu = problem.cells, problem.equation, problem.nu

    def factor(amounts: np.ndarray) -> str | None:
        words = f"It fits a viscosity of {1 + amounts[0]:.4g} times the given one; pass that as nu."
        return words if 1 + amounts[0] > _LEAST_FACTOR else None

    yield factor, [hats.of_stress(aim.stress)], 1.0

    def other_form(amounts: np.ndarray) -> str | None:
        form = "∇u" if equation.symmetric else "∇u + ∇uᵀ"
        words = f"It fits the viscous term with {form}; pass symmetric={not equation.symmetric}"
        scale = 1 + amounts[1]
        if (
            scale <= _LEAST_FACTOR
            or abs(amounts[0] / scale - (-1 if equation.symmetric else 1)) > _FITS
        ):
            return None
        return words + ("." if abs(scale - 1) < 0.01 else f", and {scale:.4g} times the given nu.")

    transposed = problem.gradient[:, :1].mT * hats.weights[:, None, None, None]
    yield other_form, [hats.of_stress(transposed), hats.of_stress(aim.stress)], 1.0

    def convection(amounts: np.ndarray) -> str | None:
        density = equation.density + nu * amounts[0]
        if density <= 0.01 * equation.density:
            return (
                "It fits the equation without convection; leave that out."
                if equation.density
                else None
            )
        return f"It fits convection with the density {density:.4g}; pass convection={density:.4g}."

    inertia = np.empty((len(transposed), cells.dim + 1, cells.dim))
    for points in rule_of(cells.dim, 2 * problem.velocity_degree).on(
        cells, np.arange(len(inertia))
    ):
        slopes, values = pair.measure.user_gradients(points), pair.measure.user_values(points)
        inertia[points.rows] = points.project(
            np.einsum("nqij,nqj->nqi", slopes, values), cells.dim + 1
        )
    yield convection, [-hats.of_force(inertia)], 1.0

    def drag(amounts: np.ndarray) -> str | None:
        words = (
            f"It fits a drag term that is greater by {nu * amounts[0]:.4g} u; add that to alpha."
        )
        return words if amounts[0] > 0 else None

    yield drag, [-hats.of_force(problem.velocity)], 1.0
    if problem.boundary.openings.exists:
        yield from _inlet_trials(pair)
        yield from _weak_wall_trials(pair)


def _inlet_trials(pair: Pair) -> Iterator[tuple[Advice, list[np.ndarray], float]]:
    """A pressure on each flat open side but the last."""
    openings, comm = pair.problem.boundary.openings, pair.problem.comm
    cells, centres = openings.cells, openings.coordinates.mean(axis=1)
    offsets = ((centres - cells.box[0]) * openings.normals).sum(
        axis=1, keepdims=True
    ) / cells.extent
    planes = np.rint(1e3 * np.hstack([openings.normals, offsets]) + 0.123).astype(int)
    sides = np.unique(np.vstack(comm.allgather(np.unique(planes, axis=0))), axis=0)
    if not 1 < len(sides) <= _MOST_OPENINGS:
        return
    members = (planes == sides[:, None]).all(axis=2)
    weights = members * openings.determinants
    middles = comm.allreduce(weights @ centres) / comm.allreduce(weights.sum(axis=1))[:, None]

    def words(amounts: np.ndarray) -> str:
        drops = pair.problem.nu * np.r_[-amounts, 0.0]
        drops -= drops.min()
        named = [
            f"{drop:.4g} on the open side at ({', '.join(f'{x:.4g}' for x in middle)})"
            for drop, middle in zip(drops, middles, strict=True)
            if drop > 1e-3 * drops.max()
        ]
        remedy = "add boundary=[Pressure(p, facets)]"
        return f"It fits a pressure that is higher by {' and '.join(named)}; {remedy}."

    yield words, [_pushes(openings, chosen) for chosen in members[:-1]], 1.0


def _weak_wall_trials(pair: Pair) -> Iterator[tuple[Advice, list[np.ndarray], np.ndarray]]:
    """Open facets on which u_h, or its normal part, nearly vanishes."""
    problem, openings = pair.problem, pair.problem.boundary.openings
    cells = problem.cells
    traces = polynomials.traces(cells.dim, problem.velocity_degree)[openings.corners]
    values = traces @ problem.velocity[openings.owners]
    owned = cells.msh.topology.index_map(0).size_local
    for part, condition in (
        (values, "Dirichlet(None, facets)"),
        (openings.normal_parts(values), "Slip(facets)"),
    ):
        speeds = np.linalg.norm(part, axis=(1, 2)) * polynomials.constant_mode(cells.dim - 1)
        still = speeds < _AT_REST * problem.speed
        found, place = worst_place(
            problem.comm, still / (1 + speeds), openings.coordinates.mean(axis=1)
        )
        if found:
            words = (
                "It fits a wall that is imposed weakly on the open facets such as that at "
                f"{place}; add boundary=[{condition}]."
            )
            yield lambda _, words=words: words, [], ~openings.touched_vertices(still)[:owned, None]  # type: ignore[misc]


def _pushes(openings: Facets, chosen: np.ndarray | None = None) -> np.ndarray:
    """The cells' parts of (n, φ_V c) on some of the open facets."""
    normals = openings.normals if chosen is None else openings.normals * chosen[:, None]
    return on_vertices(openings, normals[:, None] / math.factorial(openings.cells.dim))
