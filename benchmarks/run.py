"""Time the estimate beside a plain DOLFINx Taylor-Hood solve and beside NGSolve's equilibration.

Each time is the best of several warm runs of the whole public call. Use one thread a rank.
"""

import argparse
import importlib.util
import json
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_eqflux as eqflux

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent / "demos"))
from flows import perturbed_mesh, smooth_flow  # noqa: E402

COMM = MPI.COMM_WORLD


def taylor_hood(msh: mesh.Mesh, f: ufl.core.expr.Expr) -> fem.Function:
    """Set up, assemble and solve with MUMPS."""
    dim, cell = msh.topology.dim, msh.basix_cell()
    elements = [basix.ufl.element("P", cell, 2, shape=(dim,)), basix.ufl.element("P", cell, 1)]
    space = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    velocities = space.sub(0).collapse()[0]
    msh.topology.create_connectivity(dim - 1, dim)
    walls = mesh.exterior_facet_indices(msh.topology)
    dofs = fem.locate_dofs_topological((space.sub(0), velocities), dim - 1, walls)
    return LinearProblem(
        (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx,
        ufl.dot(f, v) * ufl.dx,
        bcs=[fem.dirichletbc(fem.Function(velocities), dofs, space.sub(0))],
        petsc_options_prefix="benchmark_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 80,
            "mat_mumps_icntl_24": 1,
            "ksp_error_if_not_converged": True,
        },
    ).solve()


def seconds(call: Callable[[], Any]) -> float:
    """The wall time of the slowest rank."""
    COMM.barrier()
    start = time.perf_counter()
    call()
    return COMM.allreduce(time.perf_counter() - start, op=MPI.MAX)


def peer_seconds(dim: int, n: int) -> float:
    """The peer's own time, from a process of its own."""
    command = [sys.executable, str(HERE / "peer.py"), str(dim), str(n)]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])["seconds"]


def calls(dim: int, n: int) -> dict[str, Callable[[], Any]]:
    """What is timed, on a perturbed mesh with n cells a side."""
    msh = perturbed_mesh(COMM, dim, n)
    f = smooth_flow(msh, 1.0).f
    estimate = partial(eqflux.estimate_error, *taylor_hood(msh, f).split(), f, nu=1.0)
    return {
        "Taylor-Hood solve": partial(taylor_hood, msh, f),
        "default estimate": estimate,
        "paper's estimate": partial(estimate, sweeps=0, constants="unit", inf_sup=0.3),
        "global estimate": partial(estimate, method="global"),
    }


def main() -> None:
    """Print one table for each dimension."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--square", type=int, default=128, help="cells a side; 0 leaves 2D out")
    parser.add_argument("--cube", type=int, default=8, help="cells a side; 0 leaves 3D out")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    repeats = range(options.repeats)
    for dim, n in ((2, options.square), (3, options.cube)):
        if n == 0:
            continue
        first = [seconds(call) for call in calls(dim, 2).values()]
        times = {name: min(seconds(call) for _ in repeats) for name, call in calls(dim, n).items()}
        if COMM.size == 1 and importlib.util.find_spec("ngsolve"):
            times["NGSolve peer"] = min(peer_seconds(dim, n) for _ in repeats)
        if COMM.rank == 0:
            print(f"{dim}D, {dim * (dim - 1) * n**dim} cells, {COMM.size} rank(s)")
            print(f"  {'first call':<20}{first[1]:8.2f} s  (compiles, or loads the caches)")
            for name, value in times.items():
                print(f"  {name:<20}{value:8.2f} s", flush=True)


if __name__ == "__main__":
    main()
