"""The walls of a velocity whose dofs are facet moments: H(div) and Crouzeix-Raviart fields.

Their ``bcs`` do not hold the whole condition, so the solution must tell the rest.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.sampling import Sampler
from dolfinx_eqflux.checks import worst_place
from dolfinx_eqflux.elements.polynomials import lattice
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.problem.conditions import Dirichlet, Slip
from dolfinx_eqflux.problem.held import Held
from dolfinx_eqflux.problem.placement import GUESSED, Placed
from dolfinx_eqflux.problem.sides import Sides
from dolfinx_eqflux.problem.traces import allowed_misses, trace

__all__ = ["read_weak_walls"]

# Facets lie on one side if their normals differ by less than twice this.
_CREASE = 0.3
# On a slip side, the shear is below this share of the gradient. On a no-slip side it is all of it,
_SHEAR_SHARE = 0.4
# or else the speed is below this share of what the gradient builds up across one cell.
_STUCK = 0.1
# On a coarse mesh slip is slow, so no slip is certain only within this share of the allowed miss.
_CLEARLY = 2 / 3


def read_weak_walls(
    u_h: fem.Function, held: Held, walls: Facets, symmetric: bool
) -> tuple[list[Placed], list[Finding]]:
    """The conditions on facets whose dofs are all fixed. Collective."""
    cells, comm = walls.cells, walls.cells.msh.comm
    normal_only = u_h.ufl_element().sobolev_space == ufl.HDiv
    points = lattice(cells.dim - 1, u_h.ufl_element().embedded_superdegree + 1)
    velocity = trace(u_h, walls, points)
    speed = _top_speed(u_h, walls)
    allowed = allowed_misses(u_h, walls, points, speed)
    set_values = np.abs(held.data.x.array[held.facet_dofs(walls)]).max(axis=1)
    tight = set_values <= cells.round_off * held.largest

    functions, sources = _sources(held, walls)
    given = np.zeros_like(velocity)
    for index, function in enumerate(functions):
        given[sources == index] = trace(function, walls, points)[sources == index]
    sides = Sides(walls, np.full(len(walls), _CREASE), sources)
    tight = sides.all(tight)

    def size(values: np.ndarray) -> np.ndarray:
        """The L² norm on each facet's side."""
        squares = (values**2).sum(axis=tuple(range(2, values.ndim))).mean(axis=1)
        return np.sqrt(sides.sums(walls.determinants * squares))[sides.labels]

    def meets(values: np.ndarray | float, share: float = 1.0) -> np.ndarray:
        return sides.all(np.abs(velocity - values).max(axis=(1, 2)) <= share * allowed)

    # Crouzeix-Raviart means of zero say all that there is to know.
    at_rest = tight & (meets(0.0) | (not normal_only))
    moves = size(given) > cells.round_off * speed * size(np.ones((len(walls), 1)))
    closer = size(velocity - given) < size(velocity)
    moving = moves & meets(given) & (~at_rest | (closer & normal_only))
    at_rest &= ~moving
    slips, doubtful = np.zeros_like(tight), ~(at_rest | moving)
    if normal_only:
        normals = walls.areas(points)
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        strain = ufl.grad(u_h) + ufl.grad(u_h).T if symmetric else ufl.grad(u_h)
        gradients = trace(strain, walls, points)
        shear = (gradients @ normals[..., None])[..., 0]
        shear -= (shear * normals).sum(axis=2, keepdims=True) * normals
        heights = (cells.determinants[walls.owners] / walls.determinants)[:, None]
        typical = np.full((len(walls), 1), speed / cells.extent)
        limit = allowed_misses(strain, walls, points, speed / cells.extent)
        smooth = sides.all(np.abs(shear).max(axis=(1, 2)) <= limit + allowed / heights[:, 0])
        smooth &= size(shear) <= _SHEAR_SHARE * np.maximum(size(gradients), size(typical))
        slips = tight & smooth & doubtful
        stuck = size(shear) > _SHEAR_SHARE * size(gradients)
        stuck |= size(velocity / heights[..., None]) < _STUCK * size(gradients)
        doubtful = (doubtful & ~slips) | (at_rest & ~(stuck & meets(0.0, _CLEARLY)))

    def placed(condition: Dirichlet | Slip, chosen: np.ndarray, origin: str) -> Placed:
        mask = walls.mask.copy()
        mask[walls.mask] = chosen
        return Placed(condition, mask, origin)

    origin = GUESSED
    conditions = [placed(Dirichlet(None), at_rest, origin), placed(Slip(None), slips, origin)]
    conditions += [
        placed(Dirichlet(function), moving & (sources == index), origin)
        for index, function in enumerate(functions)
    ]
    conditions.append(placed(Dirichlet(u_h), ~(at_rest | moving | slips), "taken from u_h"))
    conditions = [part for part in conditions if comm.allreduce(int(part.mask.sum()))]
    kinds = {"no slip": at_rest, "the values of their Function": moving, "free slip": slips}
    return conditions, _report(walls, kinds if normal_only else {}, doubtful)


def _top_speed(u_h: fem.Function, walls: Facets) -> float:
    cells = walls.cells
    centre = np.full((1, cells.dim), 1 / (cells.dim + 1))
    values = Sampler(u_h, cells).at(slice(None), centre)
    return cells.msh.comm.allreduce(float(np.abs(values).max(initial=0.0)), op=MPI.MAX)


def _sources(held: Held, walls: Facets) -> tuple[list[ufl.core.expr.Expr], np.ndarray]:
    """The Functions that the conditions were made from, and which (F,) rules on each facet."""
    dim, last = walls.cells.dim, np.full((len(walls), walls.cells.dim), -1)
    for index, (part, covers) in enumerate(zip(held.parts, held.covers(walls), strict=True)):
        last[covers, slice(None) if part.component is None else part.component] = index
    mixes = np.unique(np.vstack(walls.cells.msh.comm.allgather(np.unique(last, axis=0))), axis=0)
    # The last stands for components that no one condition covers.
    wholes = [*map(held.everywhere, range(len(held.parts))), held.data]
    functions = [ufl.as_vector([wholes[mix[i]][i] for i in range(dim)]) for mix in mixes]
    return functions, (last[:, None] == mixes).all(axis=2) @ np.arange(len(mixes))


def _report(walls: Facets, kinds: dict[str, np.ndarray], doubtful: np.ndarray) -> list[Finding]:
    comm, findings = walls.cells.msh.comm, []
    if taken := [name for name, chosen in kinds.items() if comm.allreduce(int(chosen.sum()))]:
        note = (
            "On an H(div) space, bcs fix only the normal velocity. Judging by u_h, their facets "
            f"were taken for {' and '.join(taken)}; pass boundary= to state the conditions."
        )
        findings.append(Finding(note))
    doubt, place = worst_place(comm, 1.0 * doubtful, walls.coordinates.mean(axis=1))
    if doubt:
        note = (
            f"Near {place}, neither bcs nor u_h tell whether the wall is at rest, moves or lets "
            "the fluid slip. State it with boundary= for a guarantee."
        )
        findings.append(Finding(note, Assumption.STATED))
    return findings
