"""Exact flows and meshes, for the demos, the tests and the benchmarks."""

import itertools
from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

GHOSTED = mesh.GhostMode.shared_facet


@dataclass(frozen=True)
class Flow:
    """A solution of -nu Δu + ∇p = f, div u = 0."""

    u: ufl.core.expr.Expr
    p: ufl.core.expr.Expr
    f: ufl.core.expr.Expr
    nu: fem.Constant


def curl_flow(
    msh: mesh.Mesh, potential: ufl.core.expr.Expr, p: ufl.core.expr.Expr, nu: float
) -> Flow:
    """The flow whose velocity is the curl of a potential, in 3D taken in each component."""
    viscosity = fem.Constant(msh, float(nu))
    u = ufl.curl(potential if msh.topology.dim == 2 else ufl.as_vector([potential] * 3))
    return Flow(u, p, -viscosity * ufl.div(ufl.grad(u)) + ufl.grad(p), viscosity)


def smooth_flow(msh: mesh.Mesh, nu: float) -> Flow:
    """The paper's example on the unit square or cube."""
    x = ufl.SpatialCoordinate(msh)
    potential = ufl.product([t**2 * (1 - t) ** 2 for t in x])
    return curl_flow(msh, potential, sum(t**5 - 1 / 6 for t in x), nu)


def velocity_error(flow: Flow, u_h: fem.Function, degree: int = 20) -> float:
    """‖∇(u - u_h)‖, with a rule of the given degree."""
    error = fem.form(ufl.grad(flow.u - u_h) ** 2 * ufl.dx(degree=degree))
    return float(np.sqrt(u_h.function_space.mesh.comm.allreduce(fem.assemble_scalar(error))))


def mesh_from_arrays(
    comm: MPI.Comm, points: np.ndarray, cells: np.ndarray, ghost_mode: mesh.GhostMode = GHOSTED
) -> mesh.Mesh:
    """Distribute the mesh that rank 0 describes."""
    dim = points.shape[1]
    element = basix.ufl.element("P", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    mine = slice(None if comm.rank == 0 else 0)
    partitioner = mesh.create_cell_partitioner(ghost_mode, 2)
    return mesh.create_mesh(comm, cells[mine], ufl.Mesh(element), points[mine], partitioner)


def perturbed_arrays(dim: int, n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Points and cells of the unit square or cube, n cells a side, inner points moved at random."""
    grid = np.array(list(itertools.product(range(n + 1), repeat=dim)))
    inner = ((grid > 0) & (grid < n)).all(axis=1, keepdims=True)
    points = (grid + inner * np.random.default_rng(seed).uniform(-0.15, 0.15, grid.shape)) / n
    strides = (n + 1) ** np.arange(dim)
    paths = np.array([np.cumsum([0, *steps]) for steps in itertools.permutations(strides)])
    origins = np.flatnonzero((grid < n).all(axis=1))
    return points, (origins[:, None, None] + paths).reshape(-1, dim + 1)


def perturbed_mesh(comm: MPI.Comm, dim: int, n: int, seed: int = 0) -> mesh.Mesh:
    """The mesh of ``perturbed_arrays``, the same on any number of ranks."""
    return mesh_from_arrays(comm, *perturbed_arrays(dim, n, seed))
