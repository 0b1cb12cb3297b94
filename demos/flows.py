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


def forced_flow(msh: mesh.Mesh, u: ufl.core.expr.Expr, p: ufl.core.expr.Expr, nu: float) -> Flow:
    """The flow with the force that a divergence-free u needs."""
    viscosity = fem.Constant(msh, float(nu))
    return Flow(u, p, -viscosity * ufl.div(ufl.grad(u)) + ufl.grad(p), viscosity)


def curl_flow(
    msh: mesh.Mesh, potential: ufl.core.expr.Expr, p: ufl.core.expr.Expr, nu: float
) -> Flow:
    """The flow whose velocity is the curl of a potential, in 3D taken in each component."""
    u = ufl.curl(potential if msh.topology.dim == 2 else ufl.as_vector([potential] * 3))
    return forced_flow(msh, u, p, nu)


def smooth_flow(msh: mesh.Mesh, nu: float) -> Flow:
    """The paper's example on the unit square or cube."""
    x = ufl.SpatialCoordinate(msh)
    potential = ufl.product([t**2 * (1 - t) ** 2 for t in x])
    return curl_flow(msh, potential, sum(t**5 - 1 / 6 for t in x), nu)


def stokeslet(msh: mesh.Mesh, source: ufl.core.expr.Expr) -> Flow:
    """In 3D and with nu = 1, the flow of a point force in the x direction outside the domain."""
    offset, pull = ufl.SpatialCoordinate(msh) - source, ufl.as_vector([1.0, 0.0, 0.0])
    r = ufl.sqrt(ufl.dot(offset, offset))
    u, p = pull / r + offset[0] * offset / r**3, 2 * offset[0] / r**3
    return Flow(u, p, fem.Constant(msh, np.zeros(3)), fem.Constant(msh, 1.0))


def velocity_error(flow: Flow, u_h: fem.Function, degree: int = 20) -> float:
    """‖∇(u - u_h)‖, with a rule of the given degree."""
    msh = u_h.function_space.mesh
    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    rule = basix.make_quadrature(msh.basix_cell(), degree)
    return float(np.sqrt(msh.comm.allreduce(squared_error(flow, u_h, cells, *rule))))


def squared_error(
    flow: Flow, u_h: fem.Function, cells: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> float:
    """‖∇(u - u_h)‖² on some of a rank's cells. Sampling the fields apart compiles each once."""
    msh, dim = u_h.function_space.mesh, points.shape[1]
    exact, discrete = (fem.Expression(ufl.grad(u), points) for u in (flow.u, u_h))
    total = 0.0
    for chunk in np.array_split(cells, 1 + len(cells) // 2000):
        corners = msh.geometry.x[msh.geometry.dofmaps[0][chunk], :dim]
        volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        squares = (exact.eval(msh, chunk) - discrete.eval(msh, chunk)) ** 2
        total += np.einsum("n,q,nqij->", volumes, weights, squares)
    return total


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
