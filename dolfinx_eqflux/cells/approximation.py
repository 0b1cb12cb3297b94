"""Projections of UFL expressions whose quadrature error is proven. docs/data.md has the proofs."""

import itertools
import math
from dataclasses import dataclass, fields, replace

import numpy as np
from ufl.core.expr import Expr

from dolfinx_eqflux.cells.enclosures.integration import Integrals, interpolation
from dolfinx_eqflux.cells.enclosures.parts import Region
from dolfinx_eqflux.cells.enclosures.resolution import Resolution, resolve
from dolfinx_eqflux.cells.sampling import Sampler
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import num_modes, reordered_bases

__all__ = ["Approximation", "approximate", "remainders"]

# A polynomial up to this degree is integrated exactly, with no search for a cheaper rule. Where the
# mesh is curved the degree is too high for its straight cells, so the limit is lower.
_EXACT_DEGREE, _EXACT_DEGREE_IF_CURVED = 24, 8
# A norm is first taken as if the expression had this many degrees more than the projection,
_FIRST_EXCESS = 4
# and then again where that is not provably right to this share.
_NORM_ACCURACY = 1e-4
# Where nothing is proven, a rule this much finer checks the first. That is the case on tame parts,
# whose first rule has at least this degree, and for a Function that is no polynomial on simplices.
_CHECK, _TAME_RULE = 6, 17


@dataclass(frozen=True)
class Approximation:
    """A polynomial c near the projection πf, on each of M straight cells or facets.

    All that follows the coefficients has the shape (M,), and is a norm on the member.

    Attributes:
        coefficients: (M, modes, *shape), Legendre's, in the sorted frame.
        sampled: ‖f - c‖ by quadrature.
        rests: A bound on ‖f - c‖, and so on ‖(1 - π) f‖; not for a ``moments_only`` result.
        errors: A bound on ‖πf - c‖.
        drifts: A bound on the part of that which lies in the mean.
        degrees: The degree of a polynomial that resolves f, or infinity if none was found.
        singular: Whether f may not be analytic on the member.
    """

    coefficients: np.ndarray
    sampled: np.ndarray
    rests: np.ndarray
    errors: np.ndarray
    drifts: np.ndarray
    degrees: np.ndarray
    singular: np.ndarray

    @staticmethod
    def zeros(count: int, *shape: int) -> "Approximation":
        """That of zero, with coefficients of a shape."""
        sampled, rests, errors, drifts, degrees = np.zeros((5, count))
        coefficients = np.zeros((count, *shape))
        return Approximation(coefficients, sampled, rests, errors, drifts, degrees, degrees > 0)

    def put(self, members: np.ndarray, other: "Approximation") -> None:
        """Overwrite some members."""
        for field in fields(self):
            getattr(self, field.name)[members] = getattr(other, field.name)


def approximate(
    where: Simplices | Region, expr: Expr, degree: int, rule: int = 0, moments_only: bool = False
) -> Approximation:
    """The projection, to round-off if the budget allows. Collective.

    Args:
        where: All cells, or some cells or facets.
        expr: The expression.
        degree: The projection's.
        rule: The least degree of the rule on undivided members.
        moments_only: Whether ``rests`` need be no bound, which spares half the rule's degree.
    """
    region = where if isinstance(where, Region) else Region.of_cells(where)
    sampler = Sampler(expr, region.cells, native=True)
    resolution = _exact(sampler, region) or resolve(sampler, region, degree)
    found = _integrate(sampler, region, resolution, degree, rule, moments_only)
    nodes, inverse = interpolation(region.dim, degree)
    orders = np.array(list(itertools.permutations(range(region.dim + 1))))
    turns = np.linalg.inv(inverse @ reordered_bases(degree, nodes, orders).mT)
    coefficients, kinds = np.empty_like(found.coefficients), region.order_index(orders)
    for kind, turn in enumerate(turns):
        coefficients[kinds == kind] = turn @ found.coefficients[kinds == kind]
    return replace(
        found, coefficients=coefficients.reshape(*coefficients.shape[:2], *expr.ufl_shape)
    )


def remainders(
    region: Region, expr: Expr, degree: int, maps: np.ndarray | None = None
) -> Approximation:
    """‖(1 - π_degree) expr‖ to a few digits; a vector is first multiplied by ``maps``. Collective.

    The coefficients are left out.
    """
    sampler, count = Sampler(expr, region.cells, native=True), len(region.rows)
    result, exact = Approximation.zeros(count, 0, 0), _exact(sampler, region)
    if sampler.degree <= degree:
        return result
    first = exact or _uniform(region, degree + _FIRST_EXCESS, sampler.outputs.size)
    found = _integrate(sampler, region, first, degree, maps=maps, check=False)
    if exact is None:
        scales = np.sqrt(region.determinants / math.factorial(region.dim)) * _lengths(maps)
        tolerances = np.nan_to_num(_NORM_ACCURACY * found.sampled / scales, posinf=0.0)
        resolution = resolve(sampler, region, max(degree, 0), tolerances)
        done = (resolution.parts.shares == 1) & (resolution.degrees <= degree + _FIRST_EXCESS)
        done &= ~resolution.checked & (not sampler.is_fitted)
        known = found.sampled[resolution.parts.members[done]]
        found = _integrate(sampler, region, resolution, degree, maps=maps, known=(done, known))
    return replace(found, coefficients=result.coefficients)


def _lengths(maps: np.ndarray | None) -> np.ndarray | float:
    return 1.0 if maps is None else np.linalg.norm(maps, axis=(1, 2))


def _uniform(region: Region, degree: int, size: int) -> Resolution:
    ones = np.ones(len(region.rows), dtype=int)
    ranges = np.broadcast_to([[-np.inf], [np.inf]], (len(ones), 2, size))
    return Resolution(region.whole(), degree * ones, 0.0 * ones, ones > 0, ones < 0, ranges)


def _exact(sampler: Sampler, region: Region) -> Resolution | None:
    highest = _EXACT_DEGREE_IF_CURVED if region.cells.has_curved else _EXACT_DEGREE
    return (
        _uniform(region, int(sampler.degree), sampler.outputs.size)
        if sampler.degree <= highest
        else None
    )


def _integrate(
    sampler: Sampler,
    region: Region,
    resolution: Resolution,
    degree: int,
    rule: int = 0,
    moments_only: bool = False,
    maps: np.ndarray | None = None,
    known: tuple[np.ndarray, np.ndarray] | None = None,
    check: bool = True,
) -> Approximation:
    """With the coefficients in DOLFINx's frame. ``known`` holds whole parts, and their rests."""
    parts, members, count = resolution.parts, resolution.parts.members, len(region.rows)
    top = np.maximum(resolution.degrees, degree)
    rules = np.maximum(top + (degree if moments_only else top), rule * (parts.shares == 1))
    rules = np.maximum(rules, resolution.checked * max(_TAME_RULE, 2 * degree + 10))
    wanted = slice(None) if known is None else ~known[0]
    roots, volume = np.sqrt(region.determinants), 1 / math.factorial(region.dim)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(members, values, count)

    # The callers handle values that are not finite.
    with np.errstate(all="ignore"):
        low, high = resolution.ranges.swapaxes(0, 1)
        middles = (low + high) / 2
        found = Integrals(
            sampler, region, parts[wanted], rules[wanted], degree, maps, middles[wanted]
        )
        rests, kernels = (
            np.empty(len(parts)),
            np.full(len(parts), num_modes(region.dim, degree) ** 0.5),
        )
        rests[wanted], kernels[wanted] = found.rests, found.kernels
        if known is not None:
            rests[known[0]] = known[1] / roots[members[known[0]]]
        # The quadrature and the integral each see at most the misfit of what they cannot agree on.
        scales = np.sqrt(volume) * np.broadcast_to(_lengths(maps), count)[members]
        gaps = 2 * resolution.misfits * scales
        norms = gaps * np.sqrt(parts.shares)
        errors = np.fmin(np.sqrt(total(norms**2)), total(gaps * parts.shares * kernels))
        by_range = np.linalg.norm(high - middles, axis=1) * scales * np.sqrt(parts.shares)
        bounds = rests + norms
        bounds[wanted] = np.fmin(bounds[wanted], found.offsets + by_range[wanted])
        sampled, bounds = np.sqrt(total(rests**2)), np.sqrt(total(bounds**2))
        bounds = np.maximum(bounds, sampled)
        drifts = total(gaps * parts.shares)
        doubtful = (resolution.checked | sampler.is_fitted) & check
        if (again := total(doubtful) > 0).any():
            some, rules = again[members], rules + _CHECK * doubtful
            finer = Integrals(
                sampler, region, parts[some], rules[some], degree, maps, middles[some]
            )
            changes = (
                np.linalg.norm(finer.coefficients - found.coefficients, axis=2) * again[:, None]
            )
            errors = errors + np.linalg.norm(changes, axis=1)
            drifts = drifts + changes[:, :1].sum(axis=1)
            better = np.where(
                again, np.sqrt(np.bincount(members[some], finer.rests**2, count)), sampled
            )
            sampled, bounds = better, better + (bounds - sampled) + np.abs(better - sampled)
            found.coefficients[again] = finer.coefficients[again]
    degrees = total(np.where((parts.shares == 1) & ~resolution.checked, resolution.degrees, np.inf))
    sampled, bounds, errors, drifts = roots * [sampled, bounds, errors, drifts]
    singular = total(~resolution.analytic) > 0
    return Approximation(found.coefficients, sampled, bounds, errors, drifts, degrees, singular)
