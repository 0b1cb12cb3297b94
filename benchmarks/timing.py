"""What the benchmarks share: the problem, the plain solve and the clock."""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx_eqflux as eqflux

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
from flows import perturbed_mesh, smooth_flow  # noqa: E402
from plain_stokes import dirichlet, solve, taylor_hood  # noqa: E402

COMM = MPI.COMM_WORLD
VARIANTS = {
    "default": {},
    "paper": {"sweeps": 0, "constants": "unit", "inf_sup": 0.3},
    "global": {"method": "global"},
}


class Setting:
    """The smooth flow on a perturbed mesh with n cells a side."""

    def __init__(self, dim: int, n: int) -> None:
        self.msh = perturbed_mesh(COMM, dim, n)
        self.f = smooth_flow(self.msh, 1.0).f

    def solve(self) -> None:
        """Set up, assemble and solve Taylor-Hood with MUMPS."""
        space = taylor_hood(self.msh)
        self.w = solve(space, self.f, [dirichlet(space.sub(0))])

    def estimate(self, variant: str = "default") -> Callable[[], eqflux.ErrorEstimate]:
        """The public call on the last solution."""
        return partial(eqflux.estimate_error, *self.w.split(), self.f, nu=1.0, **VARIANTS[variant])


def seconds(call: Callable[[], Any]) -> float:
    """The wall time of the slowest rank."""
    COMM.barrier()
    start = time.perf_counter()
    call()
    return COMM.allreduce(time.perf_counter() - start, op=MPI.MAX)
