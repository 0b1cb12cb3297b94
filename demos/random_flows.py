"""Seeded problems that are hard on an error bound, with their exact solutions."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from boxes import wave_in_box
from dolfinx import fem
from flows import Flow, curl_flow, mesh_from_arrays, perturbed_arrays, velocity_error

import dolfinx_eqflux as eqflux

PAIRS = [(2, pair) for pair in ("SV", "P20", "P31", "P2B", "TH")]
PAIRS += [(3, pair) for pair in ("SV", "P2B", "TH")]


@dataclass(frozen=True)
class Case:
    """A flow and its discrete solution."""

    label: str
    aspect: float
    flow: Flow
    u_h: fem.Function
    p_h: fem.Function
    boundary: list | None = None

    @cached_property
    def error(self) -> float:
        """The true error."""
        return velocity_error(self.flow, self.u_h, 30 if len(self.u_h) == 2 else 20)

    def estimate(self) -> eqflux.ErrorEstimate:
        """The default estimate."""
        return eqflux.estimate_error(
            self.u_h, self.p_h, self.flow.f, nu=self.flow.nu, boundary=self.boundary
        )


def random_case(comm: MPI.Comm, seed: int) -> Case:
    """A wave in a box of 8 to 200 cells, flattened up to 100 times. Seeds cycle through the pairs.

    The wave may be too short for the mesh. In every second round the force also jumps across a
    plane, which follows a wall's direction or lies at random.
    """
    rng = np.random.default_rng(seed)
    (dim, pair), jumps = PAIRS[seed % len(PAIRS)], seed // len(PAIRS) % 2 == 1
    n, aspect = _cells_a_side(rng, dim, pair), rng.choice([1.0, 100 ** rng.random(), 100.0])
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
    return Case(label, aspect, flow, u_h, p_h)


def random_boundary_case(comm: MPI.Comm, seed: int) -> Case:
    """A wave in a tilted box with random conditions. Every second round perturbs the solution."""
    rng = np.random.default_rng(seed)
    (dim, pair), perturbed = PAIRS[seed % len(PAIRS)], seed // len(PAIRS) % 2 == 1
    n, kinds = _cells_a_side(rng, dim, pair), "".join(rng.choice(list("DTS"), 2 * dim))
    aspect, nu = rng.choice([1.0, 10 ** rng.random()]), 10 ** rng.uniform(-4, 0)
    box = wave_in_box(
        comm,
        kinds,
        n,
        nu=nu,
        tilt=rng.choice([0.0, rng.uniform(0, 2)]),
        waves=rng.integers(1, 3),
        sides=[1.0] * (dim - 1) + [1 / aspect],
        split=pair == "SV",
        seed=seed,
    )
    u_h, p_h = eqflux.solve_stokes(box.msh, box.flow.f, nu=nu, pair=pair, boundary=box.boundary)
    if perturbed:
        # A function of the position is the same on any number of ranks.
        noise, size = fem.Function(u_h.function_space), 10 ** rng.uniform(-4, 0)
        wave = rng.normal(size=(dim, 3)) * 10 ** rng.uniform(0, 3)
        noise.interpolate(lambda x: size * np.sin(wave @ x + 1))
        u_h.x.array[:] += noise.x.array
        u_h.x.scatter_forward()
    label = f"seed {seed}: {kinds} {pair}, n = {n}, aspect {aspect:.0f}, perturbed: {perturbed}"
    return Case(label, aspect, box.flow, u_h, p_h, box.boundary)


def _cells_a_side(rng: np.random.Generator, dim: int, pair: str) -> int:
    most = {2: 5 if pair == "SV" else 10, 3: 2 if pair == "SV" else 3}[dim]
    return rng.integers(2, most + 1)
