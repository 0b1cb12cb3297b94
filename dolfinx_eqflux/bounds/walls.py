"""The rigid motion of a body, and the parts of the force on it that stand on its surface."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_eqflux.bounds.work import Field, Interval
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.sampling import Sampler
from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.elements.polynomials import degree_of, legendre, padded
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.problem.traces import facet_nodes

__all__ = ["RigidMotion", "guided_data", "transposed_force"]

# By this many degrees, two rules for a varying viscosity exceed the exact one.
_EXTRA_DEGREES = (8, 14)
# On a facet, a rigid motion is at most this many times its mean size.
_PEAK = 3
# Points on a facet are drawn this far into their cell, so that a coefficient is the cell's own.
_INWARDS = 1e-11


@dataclass(frozen=True)
class RigidMotion:
    """The field φ = shift + spin (x - centre)."""

    shift: np.ndarray
    spin: np.ndarray
    centre: np.ndarray

    @property
    def turns(self) -> bool:
        """Whether it is no translation."""
        return bool(self.spin.any())

    def expression(self, msh: mesh.Mesh) -> ufl.core.expr.Expr:
        """It in UFL."""
        shift, spin, centre = (fem.Constant(msh, part) for part in vars(self).values())
        return shift + spin * (ufl.SpatialCoordinate(msh) - centre) if self.turns else shift

    def traces(self, facets: Facets) -> np.ndarray:
        """Its Legendre coefficients (F, modes, d) on the true facets."""
        traces = _positions(facets, self.centre) @ self.spin.T
        traces[:, 0] += self.shift / polynomials.constant_mode(facets.cells.dim - 1)
        return traces


def guided_data(
    boundary: Boundary, body: Facets, motion: RigidMotion
) -> tuple[Callable[[Skeleton], np.ndarray] | None, bool]:
    """The adjoint's values on slip and parallel facets, and whether they jump. Collective.

    In the held directions they are the motion on the body, and zero off it.
    """
    guided, dim, comm = boundary.guided, body.cells.dim, body.cells.msh.comm
    chosen = body.mask[guided.mask, None, None]
    if not comm.allreduce(int(chosen.sum())):
        return None, False

    def wanted(skeleton: Skeleton) -> np.ndarray:
        traces = motion.traces(guided) * chosen
        return legendre(body.cells.geometry_degree, facet_nodes(dim, skeleton.degree)).T @ traces

    def values(skeleton: Skeleton) -> np.ndarray:
        own = wanted(skeleton)
        held = np.repeat(boundary.held.reshape(-1, 1, dim * dim), own.shape[1], axis=1)
        sums = skeleton.total(guided, np.concatenate([own @ boundary.held, held], axis=2))
        inverses = np.linalg.pinv(
            sums[..., dim:].reshape(*sums.shape[:2], dim, dim), rcond=1e-12, hermitian=True
        )
        return (inverses @ sums[..., :dim, None])[..., 0]

    skeleton = Skeleton(body.cells, 2)
    resting = skeleton.touches(Facets(body.cells, boundary.walls.mask & ~body.mask))
    found, own = values(skeleton) * ~resting[..., None], wanted(skeleton)
    gaps = np.abs((skeleton.on_facets(guided, found) - own) @ boundary.held).max(initial=0.0)
    size = np.linalg.norm(motion.shift) + np.linalg.norm(motion.spin) * body.cells.extent
    return values, bool(comm.allreduce(int(gaps > 1e3 * boundary.round_off * size)))


def transposed_force(problem: Problem, facets: Facets, motion: RigidMotion, s: Field) -> Interval:
    """-∫ ν (∇sᵀn)·φ, which takes only the trace of a divergence-free s. Collective.

    Moving the facet along s changes its area vector n dS at the rate (div s - ∇sᵀ) n dS.
    """
    cells, viscosity, dim = problem.cells, problem.equation.viscosity, problem.cells.dim
    traces, positions, moving = s.traces(facets), _positions(facets, 0.0), motion.traces(facets)
    degree = degree_of(dim - 1, traces.shape[1]) + dim * cells.geometry_degree
    sampler, sums = Sampler(viscosity.given, cells), []
    for extra in (0,) if viscosity.cellwise else _EXTRA_DEGREES:
        points, weights = polynomials.quadrature(dim - 1, degree + extra)
        tangents, rates = (_slopes(part, points) for part in (positions, traces))
        if dim == 2:
            areas, changes = (part[0, ..., ::-1] * [1, -1] for part in (tangents, rates))
        else:
            areas = np.cross(*tangents)
            changes = np.cross(rates[0], tangents[1]) + np.cross(tangents[0], rates[1])
        outward = np.sign(np.einsum("fqi,fi->fq", areas, facets.normals))
        inside = polynomials.facet_points(points)[facets.corners] * (1 - _INWARDS) + _INWARDS / (
            dim + 1
        )
        nu = (
            problem.nu * viscosity.high[facets.owners, None]
            if viscosity.cellwise
            else sampler.at(facets.owners, inside)
        )
        pushes = (changes * (legendre(cells.geometry_degree, points).T @ moving)).sum(
            axis=2
        ) * outward
        sums.append((nu * pushes) @ weights)
    sizes, spread = (
        np.abs(pushes) @ weights,
        problem.nu * (viscosity.high - viscosity.low) * (viscosity.rough | (viscosity.extra > 0)),
    )
    errors = np.abs(sums[-1] - sums[0]) + spread[facets.owners] * sizes
    if s.doubts is not None:
        # What s misses of the data is tested with φ, cut off within one cell.
        reach = np.linalg.norm(moving, axis=(1, 2)) * polynomials.constant_mode(dim - 1) * _PEAK
        slopes = np.sqrt(cells.volumes * (cells.inverses**2).sum(axis=(1, 2)))
        errors += reach * (2 * dim * problem.nu * viscosity.high * slopes * s.doubts)[facets.owners]
    speeds = np.linalg.norm(traces, axis=(1, 2)) * np.linalg.norm(moving, axis=(1, 2))
    noise = (
        problem.nu
        * viscosity.high[facets.owners]
        * speeds
        * cells.diameters[facets.owners] ** (dim - 2)
    )
    return Interval.total(problem, sums[-1], errors, noise)


def _positions(facets: Facets, origin: np.ndarray | float) -> np.ndarray:
    """The Legendre coefficients (F, modes, d) of x - origin on the true facets."""
    dim = facets.cells.dim - 1
    straight = polynomials.hat_coefficients(dim).T @ (facets.coordinates - origin)
    positions = padded(straight, polynomials.num_modes(dim, facets.cells.geometry_degree))
    positions[facets.curved] += facets.displacement
    return positions


def _slopes(coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The derivatives (d - 1, F, Q, d) along the reference facet."""
    degree = degree_of(points.shape[1], coefficients.shape[1])
    tables = legendre(degree, points).T @ polynomials.derivatives(points.shape[1], degree)
    return tables[:, None] @ coefficients
