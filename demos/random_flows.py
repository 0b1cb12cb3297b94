"""Seeded problems that are hard on an error bound, with their exact solutions."""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from flows import Flow, curl_flow, mesh_from_arrays, perturbed_arrays

import dolfinx_eqflux as eqflux

PAIRS = [(2, pair) for pair in ("SV", "P20", "P31", "P2B", "TH")]
PAIRS += [(3, pair) for pair in ("SV", "P2B", "TH")]


@dataclass(frozen=True)
class Case:
    """A flow, its discrete solution and the true error."""

    label: str
    flow: Flow
    u_h: fem.Function
    p_h: fem.Function
    error: float

    def estimate(self) -> eqflux.ErrorEstimate:
        """The default estimate."""
        return eqflux.estimate_error(self.u_h, self.p_h, self.flow.f, nu=self.flow.nu)


def random_case(comm: MPI.Comm, seed: int) -> Case:
    """A wave in a box of 8 to 200 cells, flattened up to 100 times. Seeds cycle through the pairs.

    The wave may be too short for the mesh. In every second round the force also jumps across a
    plane, which follows a wall's direction or lies at random.
    """
    rng = np.random.default_rng(seed)
    (dim, pair), jumps = PAIRS[seed % len(PAIRS)], seed // len(PAIRS) % 2 == 1
    most = {2: 5 if pair == "SV" else 10, 3: 2 if pair == "SV" else 3}[dim]
    n, aspect = rng.integers(2, most + 1), rng.choice([1.0, 100 ** rng.random(), 100.0])
    sides = np.array([1.0] * (dim - 1) + [1 / aspect])
    points, cells = perturbed_arrays(dim, n, seed)
    msh = mesh_from_arrays(comm, points * sides, rng.permuted(cells, axis=1))
    if pair == "SV":
        msh = eqflux.barycentric_refine(msh)

    def constant(value: float | np.ndarray) -> fem.Constant:
        return fem.Constant(msh, np.asarray(value, dtype=float))

    x = ufl.elem_mult(ufl.SpatialCoordinate(msh), constant(1 / sides))
    wave = rng.uniform(-1, 1, dim) * rng.choice([1.0, 3.0, 7.0]) * n
    profile = ufl.sin(ufl.dot(constant(wave), x) + constant(rng.uniform(0, np.pi)))
    if jumps:
        normal = np.eye(dim)[0] if rng.random() < 0.3 else rng.normal(size=dim)
        distance = ufl.dot(constant(normal), x) - constant(normal.sum() / 2)
        profile += constant(rng.uniform(10, 100)) * ufl.conditional(distance > 0, distance**3, 0)
    potential = ufl.product([(t * (1 - t)) ** 2 for t in x]) * profile
    flow = curl_flow(msh, potential, sum(t**5 for t in x), 10 ** rng.uniform(-4, 0))
    u_h, p_h = eqflux.solve_stokes(msh, flow.f, nu=flow.nu, pair=pair)
    label = f"seed {seed}: {dim}D {pair}, n = {n}, aspect {aspect:.0f}, jumps: {jumps}"
    return Case(label, flow, u_h, p_h, _error(flow, u_h))


def _error(flow: Flow, u_h: fem.Function) -> float:
    """The true error. Sampling the two fields apart compiles each only once."""
    msh = u_h.function_space.mesh
    dim = msh.topology.dim
    points, weights = basix.make_quadrature(msh.basix_cell(), 30 if dim == 2 else 20)
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    exact, discrete = (fem.Expression(ufl.grad(u), points).eval(msh, cells) for u in (flow.u, u_h))
    corners = msh.geometry.x[msh.geometry.dofmaps[0][cells], :dim]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    squares = np.einsum("n,q,nqij->", volumes, weights, (exact - discrete) ** 2)
    return float(np.sqrt(msh.comm.allreduce(squares)))
