"""Composite quadrature on the parts of a region's members."""

from collections.abc import Callable, Iterator
from functools import cache, lru_cache

import basix
import numpy as np

from dolfinx_eqflux.cells.enclosures.parts import Parts, Region
from dolfinx_eqflux.cells.sampling import Sampler, slices
from dolfinx_eqflux.elements.polynomials import (
    constant_mode,
    hats,
    legendre,
    num_modes,
    quadrature,
    simplex,
)

__all__ = ["Integrals", "interpolation"]

_VALUES_PER_BATCH = 2**17
# A part this small may have a point on a singularity, whose value counts for nothing.
_TINY = 1e-6
# Interpolation loses few digits up to this degree.
_INTERPOLATED = 14


@cache
def _positive_rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The first rule from that degree on whose weights are positive, as the error bounds need."""
    points, weights = quadrature(dim, max(degree, 1))
    if (weights > 0).all() and (hats(points) > 0).all():
        return points, weights
    return _positive_rule(dim, degree + 1)


@cache
def interpolation(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the matrix from a polynomial's values there to its Legendre coefficients."""
    nodes = basix.create_lattice(
        simplex(dim), degree, basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp
    )
    return nodes, np.linalg.inv(legendre(degree, nodes).T)


@lru_cache(maxsize=64)
def _tables(
    dim: int, rule: int, degree: int, exact: float
) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray, np.ndarray], np.ndarray]]:
    """Points, the matrix from values to moments, and from both to a vector as long as the rest."""
    (points, weights), modes = _positive_rule(dim, rule), num_modes(dim, degree)
    if max(degree, 0) < exact <= _INTERPOLATED and 2 * num_modes(dim, int(exact)) < len(points):
        # A polynomial is known from its lattice, which has far fewer points than the rule.
        nodes, inverse = interpolation(dim, int(exact))
        return nodes, inverse[:modes].T, lambda values, _: values @ inverse[modes:].T
    basis, roots = legendre(max(degree, 0), points)[:modes], np.sqrt(weights)
    return points, (basis * weights).T, lambda values, moments: (values - moments @ basis) * roots


class Integrals:
    """The projection onto P_degree, by one rule for each part, in DOLFINx's frame of the members.

    Integrals are over the reference simplex, so norms lack the root of each member's determinant.

    Args:
        sampler: A native sampler of an expression with C entries.
        region: The members.
        parts: Parts that tile some of them.
        rules: (P,), the degree of each part's rule.
        degree: The projection's, which may be -1.
        maps: (M, C, C), matrices by which to multiply the entries.
        middles: (P, C), a constant on each part.

    Attributes:
        coefficients: (M, modes, C).
        rests: (P,), the discrete norm on each part of the expression less the projection.
        offsets: (P,), the norm of the middles less the projection, or infinity on whole members.
        kernels: (P,), the root mean square on each part of the basis's Euclidean length.
    """

    def __init__(
        self,
        sampler: Sampler,
        region: Region,
        parts: Parts,
        rules: np.ndarray,
        degree: int,
        maps: np.ndarray | None,
        middles: np.ndarray,
    ) -> None:
        self._parts, self._degree, self._dim = parts, degree, region.dim
        modes, size = num_modes(region.dim, degree), sampler.outputs.size
        local, squares = np.empty((len(parts), modes, size)), np.empty(len(parts))
        for rule in np.unique(rules):
            points, projector, residual = _tables(region.dim, int(rule), degree, sampler.degree)
            for chosen in self._batches(rules == rule, _VALUES_PER_BATCH // len(points)):
                some = parts[chosen]
                values = sampler.nodes_at(
                    sampler.outputs.ravel().tolist(), *region.placed(some, points)
                )
                if (tiny := some.shares < _TINY).any():
                    values[:, tiny] = np.nan_to_num(values[:, tiny], posinf=0.0, neginf=0.0)
                if maps is not None:
                    values = (maps[some.members] @ values.swapaxes(0, 1)).swapaxes(0, 1)
                moments = values @ projector
                local[chosen] = moments.transpose(1, 2, 0)
                rest = residual(values, moments)
                squares[chosen] = np.einsum("cnq,cnq->n", rest, rest)

        whole = parts.shares == 1
        self.coefficients = np.zeros((len(region.rows), modes, size))
        self.coefficients[parts.members[whole]] = local[whole]
        self.kernels = np.full(len(parts), np.sqrt(modes))
        if maps is not None:
            middles = np.einsum("nab,nb->na", maps[parts.members], middles)
        middles = middles / constant_mode(region.dim)
        offsets = np.where(whole, np.inf, (middles**2).sum(axis=1))
        if modes:
            for chosen, restrictions in self._restrictions():
                shares = parts.shares[chosen, None, None]
                np.add.at(
                    self.coefficients,
                    parts.members[chosen],
                    shares * (restrictions.mT @ local[chosen]),
                )
                self.kernels[chosen] = np.sqrt((restrictions**2).sum(axis=(1, 2)))
            for chosen, restrictions in self._restrictions():
                restricted = restrictions @ self.coefficients[parts.members[chosen]]
                squares[chosen] += ((local[chosen] - restricted) ** 2).sum(axis=(1, 2))
                restricted[:, 0] -= middles[chosen]
                offsets[chosen] = (restricted**2).sum(axis=(1, 2))
        self.rests, self.offsets = np.sqrt(np.array([squares, offsets]) * parts.shares)

    def _batches(self, mask: np.ndarray, step: int) -> Iterator[np.ndarray]:
        """Whole members apart from the other parts, since those share their points."""
        whole = self._parts.shares == 1
        for chosen in map(np.flatnonzero, (mask & whole, mask & ~whole)):
            yield from (chosen[chunk] for chunk in slices(len(chosen), step))

    def _restrictions(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Proper parts, and the matrices from their members' coefficients to their own."""
        nodes, inverse = interpolation(self._dim, self._degree)
        for chosen in self._batches(self._parts.shares < 1, _VALUES_PER_BATCH // inverse.size):
            points = hats(nodes) @ self._parts.corners[chosen]
            values = legendre(self._degree, points.reshape(-1, self._dim))
            yield (
                chosen,
                (values.reshape(-1, len(nodes)) @ inverse.T)
                .reshape(len(nodes), len(chosen), -1)
                .transpose(1, 2, 0),
            )
