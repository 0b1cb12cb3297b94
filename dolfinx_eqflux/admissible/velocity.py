"""The admissible velocity s = u_h + z₁ + z₂."""

from dataclasses import dataclass

import numpy as np

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.admissible.bending import FluxGains, add_bubbles
from dolfinx_eqflux.admissible.fields import SplitField
from dolfinx_eqflux.admissible.lifting import Demand, Lifter
from dolfinx_eqflux.admissible.mismatch import find_mismatch, node_freedom
from dolfinx_eqflux.admissible.remainder import Remainder, lift_remainder
from dolfinx_eqflux.admissible.split import split_tables
from dolfinx_eqflux.cells.points import Points
from dolfinx_eqflux.patches.topology import Patches
from dolfinx_eqflux.problem.equation import Equation
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.problem.walls import WallValues

__all__ = [
    "AdmissibleVelocity",
    "admissible_velocity",
    "strain_transform",
    "velocity_lifter",
    "wall_demand",
]


@dataclass(frozen=True)
class AdmissibleVelocity:
    """The velocity s of the theorem: the problem's polynomial ``velocity`` plus two fields.

    Attributes:
        problem: The problem.
        lifting: z₁, which removes the divergence and the jumps, and meets an interpolant of the
            Dirichlet data; ``None`` if there is nothing to lift.
        remainder: The norms of z₂, which has what that interpolant leaves; ``None`` without data.
    """

    problem: Problem
    lifting: SplitField | None
    remainder: Remainder | None

    def gradients(self, points: Points) -> np.ndarray:
        """∇(s - z₂) at the points of a split rule: (rows, Q, d, d)."""
        own = points.true_gradients(points.values(self.problem.gradient[points.rows]))
        return own if self.lifting is None else own + self.lifting.gradients(points)

    def values(self, points: Points) -> np.ndarray:
        """s - z₂ likewise: (rows, Q, d)."""
        own = points.values(self.problem.velocity[points.rows])
        return own if self.lifting is None else own + self.lifting.values(points)

    def remainder_field(self) -> SplitField | None:
        """z₂ itself, or ``None`` if it is zero. Collective."""
        cells, remainder = self.problem.cells, self.remainder
        if remainder is None or not remainder.degree:
            return None
        rows, values = remainder.rows, remainder.values.copy()
        if cells.has_curved:
            # Its true flux is zero on walls, and its straight one on the other facets.
            bent = np.isin(rows, cells.curved)
            gains = FluxGains(cells, rows[bent], remainder.degree)
            inner = ~self.problem.boundary.walls.mask[rows[bent]]
            values[bent] -= gains.bubbles(gains.of(values[bent]) * inner)
        tables = split_tables(cells.dim, remainder.degree).whole
        dofs = np.zeros((len(rows), len(tables.outflow)))
        dofs[:, tables.num_bubbles :] = values.reshape(dofs[:, tables.num_bubbles :].shape)
        field = SplitField(cells, remainder.degree, rows, dofs)
        return add_bubbles(field, None) if cells.has_curved else field


def velocity_lifter(problem: Problem, patches: Patches) -> Lifter:
    """The lifter whose corrections lie in V₀, and whose energy is about the problem's."""
    viscosity, reaction = problem.equation.viscosity, problem.equation.reaction
    return Lifter(
        patches,
        problem.boundary.openings,
        problem.lifting_degree,
        np.where(viscosity.rough, viscosity.high, viscosity.means),
        None if reaction is None else np.where(reaction.rough, reaction.high, reaction.means),
        node_freedom(problem),
        problem.solvers,
    )


def strain_transform(equation: Equation, dim: int) -> np.ndarray | None:
    """The map (d d, d d) from ∇v to Dv/√c, or ``None`` if that is the identity."""
    if not equation.symmetric:
        return None
    return equation.strain(np.eye(dim * dim).reshape(-1, dim, dim)).reshape(
        dim * dim, -1
    ) / np.sqrt(2)


def wall_demand(
    problem: Problem, data: WallValues | None, scale: float | None
) -> tuple[Demand, Remainder | None]:
    """What z₁ must meet, and z₂ for the rest of the Dirichlet data. Collective."""
    if data is None:
        return find_mismatch(problem, None), None
    degree = problem.lifting_degree
    on_walls = data.with_fluxes(data.interpolate(degree))
    return find_mismatch(problem, on_walls), lift_remainder(data, on_walls, degree, scale)


def admissible_velocity(
    problem: Problem, lifter: Lifter, data: WallValues | None, scale: float, exact: bool = False
) -> AdmissibleVelocity:
    """An admissible velocity near u_h. Collective.

    What is negligible beside ``scale``, the stress term, is left as a defect, unless the velocity
    must be ``exact`` because first-order terms will be taken of it.
    """
    cells = problem.cells
    demand, remainder = wall_demand(problem, data, 0.0 if exact else scale / _wall_weight(problem))
    size = problem.norm(cells.norms(demand.source) * np.sqrt(lifter.operators.weights))
    negligible = size * problem.transport_cost <= tolerances.DIVERGENCE_SHARE * scale * (not exact)
    if negligible and not cells.has_curved and not problem.comm.allreduce(len(demand.rows)):
        return AdmissibleVelocity(problem, None, remainder)
    transform = strain_transform(problem.equation, cells.dim)
    dofs = lifter.sweep(
        lifter.start(demand, scale, exact)[None], problem.settings.sweeps, scale, transform
    )
    return AdmissibleVelocity(problem, lifter.finish(dofs[0], demand), remainder)


def _wall_weight(problem: Problem) -> float:
    """About the energy norm over the gradient's, for a field near the walls. Collective."""
    equation, rows = problem.equation, problem.boundary.walls.owners
    weights = equation.viscosity.high[rows]
    if equation.reaction is not None:
        weights = weights * (1 + equation.reaction.high[rows] * problem.cells.diameters[rows] ** 2)
    return float(np.sqrt(max(problem.comm.allgather(weights.max(initial=1.0)))))
