"""The distance from the Navier-Stokes flow to the one with u_h's convection frozen.

docs/equations.md has the proof, and the symbols.
"""

import math

from mpi4py import MPI

import numpy as np

from dolfinx_eqflux.admissible.fields import SplitField
from dolfinx_eqflux.admissible.split import split_tables
from dolfinx_eqflux.bounds.distances import stress_terms
from dolfinx_eqflux.bounds.pair import Pair
from dolfinx_eqflux.cells.points import Points
from dolfinx_eqflux.cells.shape import control_points
from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.patches.gradients import CellGradients
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["bound_convection", "solenoidal_eigenvalue"]


def solenoidal_eigenvalue(sides: np.ndarray) -> float:
    """λ with λ‖v‖² ≤ ‖∇v‖² for divergence-free v that vanish on the boundary of a box.

    Component i has no flux through any plane across axis i. So its mean on that plane is zero, and
    Wirtinger's inequality holds there beside Friedrichs'.
    """
    waves = (np.pi / sides) ** 2
    others = [np.delete(waves, i) for i in range(len(sides))]
    return float(
        min(own + max(rest.sum(), 4 * rest.min()) for own, rest in zip(waves, others, strict=True))
    )


def bound_convection(pair: Pair, excess: float) -> tuple[float, tuple[Finding, ...]]:
    """That distance, or zero and the reason why none is proven. Collective.

    ``excess`` is what the pair's defects add to the frozen problem's error.
    """
    problem, equation = pair.problem, pair.problem.equation
    if not equation.density:
        return 0.0, ()
    if not problem.boundary.all_walls:
        return _unproven("with open or slip facets")
    if problem.cells.has_curved or pair.velocity is None or pair.stress.distances is not None:
        return _unproven('on curved cells, with inf_sup, or with method="classical"')

    density, least = equation.density / equation.nu, equation.viscosity.least
    eigenvalue = least * solenoidal_eigenvalue(np.ptp(problem.cells.box, axis=0))
    c0, c1 = (
        (eigenvalue + (equation.reaction.least if equation.reaction else 0)) ** -0.5,
        least**-0.5,
    )
    quartic = c0 * c1 / math.sqrt(2) if problem.cells.dim == 2 else math.sqrt(c0 * c1**3 / 2)
    speed, spread, remainders = _speeds(pair)
    theta, shifted, kappa = (density * c1 * a for a in (c0 * speed, c0 * spread, quartic))
    if shifted >= 1:
        return _unproven(
            f"at this Reynolds number (its measure θ is {shifted:.2g}, and must be below 1)"
        )

    frozen = _frozen_distance(pair) + excess
    if (margin := 1 - shifted - kappa * frozen) <= 0:
        return _unproven("for an error as large as this; refine the mesh")
    inertia = density * c0 * _inertia_change(pair, speed, remainders)
    return (inertia + (theta + shifted) * frozen + kappa * frozen**2) / margin, ()


def _unproven(reason: str) -> tuple[float, tuple[Finding, ...]]:
    note = (
        f"No bound is proven for convection {reason}. The number bounds the error of the linear "
        "problem with the force f - ρ(u_h·∇)u_h, and is an estimate of the true one."
    )
    return 0.0, (Finding(note, Assumption.LINEAR),)


def _frozen_distance(pair: Pair) -> float:
    """Y, the distance from s to the flow with the convection frozen."""
    problem, velocity, lifted = pair.problem, pair.velocity, pair.velocity_terms
    near = stress_terms(pair.measure, pair.stress, velocity)
    # The drift is measured from u_h, so the lifting's own share of the drag is added to it.
    drag = near.drag if problem.equation.reaction is None else near.drag + lifted.divergence
    return problem.norm(np.hypot(near.viscous + pair.oscillation, drag)) + problem.norm(
        lifted.boundary
    )


def _speeds(pair: Pair) -> tuple[float, float, np.ndarray]:
    """From above: sup |s|, sup |s - c| for a constant c, and sup |z₂| on each cell."""
    problem, velocity = pair.problem, pair.velocity
    assert velocity is not None
    controls = control_points(problem.cells.dim, problem.velocity)
    ends = np.array([(sign * controls).max(axis=(0, 1), initial=-np.inf) for sign in (1, -1)])
    problem.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
    lifting, remainder = (
        _greatest_values(problem, z) for z in (velocity.lifting, velocity.remainder_field())
    )

    def radius(centre: np.ndarray | float) -> float:
        radii = np.linalg.norm(controls - centre, axis=2).max(axis=1) + lifting + remainder
        return problem.comm.allreduce(float(radii.max(initial=0.0)), op=MPI.MAX)

    speed = radius(0.0)
    return speed, min(speed, radius((ends[0] - ends[1]) / 2)), remainder


def _greatest_values(problem: Problem, field: SplitField | None) -> np.ndarray:
    """|z| from above on each straight cell (n,). Polynomials can peak highest at a vertex."""
    dim, greatest = problem.cells.dim, np.zeros(len(problem.cells.volumes))
    if field is not None:
        peak = np.linalg.norm(polynomials.legendre(field.degree, np.zeros((1, dim)))) * math.sqrt(
            dim + 1
        )
        operators = CellGradients(
            problem.cells.jacobians[field.rows], split_tables(dim, field.degree).whole
        )
        squares = (operators.values(field.dofs) ** 2).sum(axis=2)
        by_child = squares.reshape(len(squares), dim + 1, squares.shape[1] // (dim + 1)).sum(axis=2)
        greatest[field.rows] = peak * np.sqrt(by_child.max(axis=1))
    return greatest


def _inertia_change(pair: Pair, speed: float, remainders: np.ndarray) -> float:
    """‖(s·∇)s - (u_h·∇)u_h‖ from above."""
    problem, measure, velocity = pair.problem, pair.measure, pair.velocity
    assert velocity is not None

    def squares(points: Points) -> tuple[np.ndarray, np.ndarray]:
        slopes = velocity.gradients(points)
        change = np.einsum("nqij,nqj->nqi", slopes, velocity.values(points))
        change -= np.einsum(
            "nqij,nqj->nqi", measure.user_gradients(points), measure.user_values(points)
        )
        return points.products(change, change), points.products(slopes, slopes)

    degree = max(measure.slope_degree + 1, velocity.lifting.degree if velocity.lifting else 0)
    changes, slopes = measure.norms(squares, 2, 2 * degree - 1, split=velocity.lifting is not None)
    if velocity.remainder is not None:
        changes += (
            speed * (velocity.remainder.cells + velocity.remainder.changes) + remainders * slopes
        )
    return problem.norm(changes)
