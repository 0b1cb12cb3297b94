"""One measurement in a process of its own, printed as JSON. run.py calls it."""

import ctypes
import gc
import json
import re
import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem
from flows import perturbed_mesh, smooth_flow
from plain_stokes import dirichlet, solve, taylor_hood

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.patches.halo import Halo

COMM = MPI.COMM_WORLD
VARIANTS = {
    "default": {},
    "paper": {"sweeps": 0, "constants": "unit", "inf_sup": 0.3},
    "global": {"method": "global"},
}


class Setting:
    """The smooth flow on a perturbed mesh with n cells a side."""

    def __init__(self, dim: int, n: int, comm: MPI.Comm = COMM) -> None:
        self.msh = perturbed_mesh(comm, dim, n)
        self.flow = smooth_flow(self.msh, 1.0)

    def solve(self) -> None:
        """Set up, assemble and solve Taylor-Hood with MUMPS."""
        space = taylor_hood(self.msh)
        self.w = solve(space, self.flow.f, [dirichlet(space.sub(0))])

    def interpolate(self) -> None:
        """Stand in for a solve that would not fit. It is no Galerkin solution, so it costs more."""
        self.w = fem.Function(taylor_hood(self.msh))
        for part, exact in zip(self.w.split(), (self.flow.u, self.flow.p), strict=True):
            part.interpolate(
                fem.Expression(exact, part.function_space.element.interpolation_points)
            )

    def run(self, name: str = "default") -> None:
        """The solve, or the whole public call on its solution."""
        if name == "solve":
            self.solve()
        else:
            eqflux.estimate_error(*self.w.split(), self.flow.f, nu=1.0, **VARIANTS[name])


def seconds(call: Callable[[], Any]) -> float:
    """The wall time of the slowest rank."""
    COMM.barrier()
    start = time.perf_counter()
    call()
    return COMM.allreduce(time.perf_counter() - start, op=MPI.MAX)


def gibibytes(name: str) -> float:
    """An entry of Linux's report on this process."""
    return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20


def resident() -> float:
    """The memory in use, after all that is free has been given back."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return gibibytes("VmRSS")


def measured(call: Callable[[], Any]) -> tuple[float, float]:
    """The time of a call, and the peak of the memory that it adds."""
    before = resident()
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    return seconds(call), gibibytes("VmHWM") - before


def warmed(dim: int, n: int, names: list[str]) -> Setting:
    """A setting whose forms and kernels are compiled and loaded."""
    small = Setting(dim, 4)
    for name in ("solve", *names):
        small.run(name)
    return Setting(dim, n)


def cost(dim: int, n: int, repeats: int = 1, *names: str) -> dict[str, dict[str, float]]:
    """For each call, the best time and the peak of the memory that it adds. Calls take turns."""
    setting, times, memory = warmed(dim, n, list(names)), dict[str, float](), dict[str, float]()
    if "solve" not in names:
        setting.interpolate()
    for name in names:
        times[name], memory[name] = measured(partial(setting.run, name))
    for name in names * (repeats - 1):
        times[name] = min(times[name], seconds(partial(setting.run, name)))
    return {"seconds": times, "memory": memory}


def speedup(dim: int, n: int, repeats: int) -> dict[str, float]:
    """The default estimate on one rank alone, on each rank by itself at once, and on all together.

    They take turns, since a shared machine's speed drifts. The second shows its limit.
    """
    shared, own = warmed(dim, n, ["default"]), Setting(dim, n, MPI.COMM_SELF)
    shared.solve()
    for rank in range(COMM.size):  # In turn, so that no two compile the same form.
        if COMM.rank == rank:
            own.solve()
        COMM.barrier()

    def alone() -> None:
        if COMM.rank == 0:
            own.run()
        finished = COMM.Ibarrier()
        while not finished.Test():
            time.sleep(0.005)  # A spinning rank would slow the working one.

    calls = {"alone": alone, "side by side": own.run, "together": shared.run}
    times = [[seconds(call) for call in calls.values()] for _ in range(repeats)]
    return dict(zip(calls, map(min, zip(*times, strict=True)), strict=True))


def growth(dim: int, small: int, large: int) -> dict[str, float]:
    """The costs on a large mesh, and the mean time on a small one just before and after."""
    few, many, result = warmed(dim, small, ["default"]), Setting(dim, large), {}
    few.solve()
    result["solve"], result["solve memory"] = measured(many.solve)
    times = [seconds(few.run) for _ in range(5)]
    result["default"], result["default memory"] = measured(many.run)
    times += [seconds(few.run) for _ in range(5)]
    return result | {"small": sum(times) / len(times)}


def first_call(dim: int) -> float:
    """The time of this process's first estimate."""
    setting = Setting(dim, 4)
    setting.solve()
    return seconds(setting.run)


def leak(count: int) -> float:
    """The growth of the memory, in MiB, over estimates on new meshes, after a tenth as many."""
    for step in range(count + count // 10):
        if step == count // 10:
            before = resident()
        setting = Setting(2, 16)
        setting.interpolate()
        setting.run("global" if step % 2 else "default")
    return (resident() - before) * 2**10


def traffic(dim: int, n: int) -> dict[str, int]:
    """What the busiest rank holds and sends in one default estimate."""
    setting, counts = Setting(dim, n), Counter[str]()
    setting.solve()
    exchange, share = Halo._exchange, Simplices.share

    def counted_exchange(halo: Halo, outgoing: dict, incoming: dict) -> None:
        counts.update(messages=len(outgoing), bytes=sum(data.nbytes for data in outgoing.values()))
        counts["halo"] = sum(
            rows.stop - rows.start for rows in getattr(halo, "copies", {}).values()
        )
        counts["neighbours"] = len(outgoing.keys() | incoming.keys())
        exchange(halo, outgoing, incoming)

    def counted_share(vector: Any) -> None:
        counts["scatters"] += 2
        share(vector)

    class CountedComm(MPI.Intracomm):
        def allreduce(self, *arguments: Any, **options: Any) -> Any:
            counts["reductions"] += 1
            return super().allreduce(*arguments, **options)

    comm = CountedComm(setting.msh.comm)
    type(setting.msh).comm = property(lambda _: comm)
    Halo._exchange, Simplices.share = counted_exchange, staticmethod(counted_share)
    setting.run()
    counts["cells"] = setting.msh.topology.index_map(dim).size_local
    names = ("cells", "halo", "neighbours", "messages", "bytes", "scatters", "reductions")
    return {name: COMM.allreduce(int(counts[name]), op=MPI.MAX) for name in names}


if __name__ == "__main__":
    task = {task.__name__: task for task in (cost, speedup, growth, first_call, leak, traffic)}[
        sys.argv[1]
    ]
    result = task(*(int(word) if word.isdigit() else word for word in sys.argv[2:]))
    if COMM.rank == 0:
        print(json.dumps(result))
