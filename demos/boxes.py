"""Exact flows in a box, with any condition on each of its sides."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from flows import GHOSTED, Flow, forced_flow, mesh_from_arrays, perturbed_arrays

import dolfinx_eqflux as eqflux


@dataclass(frozen=True)
class Box:
    """A flow, and the facets of each kind of side: D for Dirichlet, T for traction, S for slip."""

    msh: mesh.Mesh
    flow: Flow
    facets: dict[str, np.ndarray]

    @property
    def traction(self) -> ufl.core.expr.Expr:
        """(nu ∇u - pI) n."""
        normal = ufl.FacetNormal(self.msh)
        return self.flow.nu * ufl.grad(self.flow.u) * normal - self.flow.p * normal

    @property
    def boundary(self) -> list:
        """The conditions that the flow meets."""
        return [
            eqflux.Dirichlet(self.flow.u, self.facets["D"]),
            eqflux.Traction(self.traction, self.facets["T"]),
            eqflux.Slip(self.facets["S"]),
        ]


def wave_in_box(
    comm: MPI.Comm,
    kinds: str,
    n: int,
    *,
    nu: float = 1.0,
    tilt: float = 0.0,
    waves: int = 1,
    sides: Sequence[float] | float = 1.0,
    origin: float = 0.0,
    split: bool = False,
    seed: int = 0,
    ghost_mode: mesh.GhostMode = GHOSTED,
) -> Box:
    """A standing wave that mirrors at the slip sides.

    Args:
        comm: The communicator.
        kinds: A letter for each side, in the order low x, high x, low y, and so on.
        n: Cells a side.
        nu: The viscosity.
        tilt: About the angle by which the box is turned.
        waves: Half waves a side.
        sides: The side lengths.
        origin: Each coordinate of the first corner.
        split: Whether to split the cells at their barycentres.
        seed: For the mesh and the phases.
        ghost_mode: The mesh's.
    """
    dim, rng = len(kinds) // 2, np.random.default_rng(seed)
    lengths, upper = np.broadcast_to(sides, dim), np.triu(np.ones((dim, dim)), 1)
    turn = scipy.linalg.expm(tilt * (upper.T - upper))
    points, cells = perturbed_arrays(dim, n, seed)
    points = points * lengths @ turn.T + origin
    msh = mesh_from_arrays(comm, points, rng.permuted(cells, axis=1), ghost_mode)
    msh = eqflux.barycentric_refine(msh) if split else msh

    def constant(value: float | np.ndarray) -> fem.Constant:
        return fem.Constant(msh, np.array(value, dtype=float, order="C"))

    def unit(x: np.ndarray) -> np.ndarray:
        return turn.T @ (x[:dim] - origin) / lengths[:, None]

    facets = {kind: np.zeros(0, dtype=np.int32) for kind in "DTS"}
    for side, kind in enumerate(kinds):
        found = mesh.locate_entities_boundary(
            msh, dim - 1, lambda x, side=side: np.isclose(unit(x)[side // 2], side % 2, atol=1e-6)
        )
        facets[kind] = np.union1d(facets[kind], found)

    free = np.array([kind != "S" for kind in kinds]).reshape(dim, 2)
    low, high = (free * rng.uniform(-1, 1, (dim, 2)) + [0, waves * np.pi]).T
    y = constant(turn.T / lengths[:, None]) * (
        ufl.SpatialCoordinate(msh) - constant([origin] * dim)
    )
    phases = constant(low) + ufl.elem_mult(constant(high - low), y)
    # Component i is odd in its own direction and even in the others; the amplitudes cancel in div.
    numbers, amplitudes = (high - low) / lengths, rng.normal(size=dim)
    amplitudes -= numbers * (amplitudes @ numbers) / (numbers @ numbers)
    shapes = [
        ufl.product([(ufl.sin if i == j else ufl.cos)(phases[j]) for j in range(dim)])
        for i in range(dim)
    ]
    u = constant(turn * amplitudes / np.linalg.norm(amplitudes)) * ufl.as_vector(shapes)
    p = ufl.sin(2 * y[0] + y[dim - 1]) / constant(lengths.max())
    return Box(msh, forced_flow(msh, u, p, nu), facets)
