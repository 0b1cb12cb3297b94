"""One measurement in a process of its own, printed as JSON. run.py calls it."""

import ctypes
import gc
import json
import re
import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from cases import CASES, Walls

from dolfinx_eqflux.cells.connections import Connections
from dolfinx_eqflux.patches.cholesky import Cholesky
from dolfinx_eqflux.patches.halo import Halo
from dolfinx_eqflux.patches.simd import TILE

COMM = MPI.COMM_WORLD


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


def warmed(dim: int, n: int, calls: Sequence[str] = ("default",), name: str = "walls") -> Walls:
    """A case whose forms and kernels are compiled and loaded."""
    small = CASES[name](dim, 4)
    for call in dict.fromkeys(("solve", *calls)):
        getattr(small, call)()
    return CASES[name](dim, n)


def cost(dim: int, n: int, repeats: int, *names: str) -> dict[str, list[float]]:
    """For each ``case.call``, the best time and the peak of the memory that it adds.

    The calls take turns. A case's input is its solve if that is listed, and else its interpolant.
    """
    wanted = [name.split(".") for name in names]
    cases = {
        name: warmed(dim, n, [call for own, call in wanted if own == name], name)
        for name in dict(wanted)
    }
    for name, case in cases.items():
        if f"{name}.solve" not in names:
            case.interpolate() if name == "walls" else case.solve()
    calls = {
        name: getattr(cases[own], call) for name, (own, call) in zip(names, wanted, strict=True)
    }
    results = {name: list(measured(call)) for name, call in calls.items()}
    for name in names * (repeats - 1):
        results[name][0] = min(results[name][0], seconds(calls[name]))
    return results


def rates(dim: int, n: int) -> dict[str, float]:
    """GFlop/s of forming and factorising the patch matrices, and of a large matrix product."""
    case, totals, factorise = warmed(dim, n), Counter[str](), Cholesky.factorise
    case.solve()

    def counted(batch: Cholesky, *arguments: Any) -> float:
        start = time.perf_counter()
        result = factorise(batch, *arguments)
        totals["nanoseconds"] += round((time.perf_counter() - start) * 1e9)
        for (dofs, private, _, tables, *_), groups, _ in batch._kinds:
            left = dofs.shape[1] - np.arange(private)
            each = 2 * tables[0].size + int((left**2).sum())
            totals["operations"] += int((groups >= 0).sum()) * each
        totals["operations"] += TILE**3 * int((np.diff(batch._starts).astype(int) ** 2).sum())
        return result

    case.default()
    Cholesky.factorise = counted
    case.default()
    matrix = np.ones((1000, 1000))
    product = min(seconds(lambda: matrix @ matrix.copy()) for _ in range(5))
    return {"kernels": totals["operations"] / totals["nanoseconds"], "dgemm": 2 / product}


def speedup(dim: int, n: int, repeats: int) -> dict[str, float]:
    """The default estimate on one rank alone, on each rank by itself at once, and on all together.

    They take turns, since a shared machine's speed drifts. The second shows its limit.
    """
    shared, own = warmed(dim, n), Walls(dim, n, MPI.COMM_SELF)
    shared.solve()
    for rank in range(COMM.size):  # In turn, so that no two compile the same form.
        if COMM.rank == rank:
            own.solve()
        COMM.barrier()

    def alone() -> None:
        if COMM.rank == 0:
            own.default()
        finished = COMM.Ibarrier()
        while not finished.Test():
            time.sleep(0.005)  # A spinning rank would slow the working one.

    calls = {"alone": alone, "side by side": own.default, "together": shared.default}
    times = [[seconds(call) for call in calls.values()] for _ in range(repeats)]
    return dict(zip(calls, map(min, zip(*times, strict=True)), strict=True))


def growth(dim: int, small: int, large: int) -> dict[str, float]:
    """The costs on a large mesh, and the mean time on a small one just before and after."""
    few, many, result = warmed(dim, small), Walls(dim, large), {}
    few.solve()
    result["solve"], result["solve memory"] = measured(many.solve)
    times = [seconds(few.default) for _ in range(5)]
    result["default"], result["default memory"] = measured(many.default)
    times += [seconds(few.default) for _ in range(5)]
    return result | {"small": sum(times) / len(times)}


def first_call(dim: int) -> float:
    """The time of this process's first estimate."""
    case = Walls(dim, 4)
    case.solve()
    return seconds(case.default)


def leak(count: int) -> float:
    """The growth of the memory, in MiB, over estimates on new meshes, after a tenth as many."""
    for step in range(count + count // 10):
        if step == count // 10:
            before = resident()
        case = Walls(2, 16)
        case.interpolate()
        case.default(method="global" if step % 2 else "local")
    return (resident() - before) * 2**10


def traffic(dim: int, n: int) -> dict[str, int]:
    """What the busiest rank holds and sends in one default estimate."""
    case, counts = Walls(dim, n), Counter[str]()
    case.solve()
    exchange, share = Halo._exchange, Connections.share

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

    comm = CountedComm(case.msh.comm)
    type(case.msh).comm = property(lambda _: comm)
    Halo._exchange, Connections.share = counted_exchange, staticmethod(counted_share)
    case.default()
    counts["cells"] = case.msh.topology.index_map(dim).size_local
    names = ("cells", "halo", "neighbours", "messages", "bytes", "scatters", "reductions")
    return {name: COMM.allreduce(int(counts[name]), op=MPI.MAX) for name in names}


if __name__ == "__main__":
    tasks = (cost, rates, speedup, growth, first_call, leak, traffic)
    task = {task.__name__: task for task in tasks}[sys.argv[1]]
    result = task(*(int(word) if word.isdigit() else word for word in sys.argv[2:]))
    if COMM.rank == 0:
        print(json.dumps(result))
