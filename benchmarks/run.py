"""Measure the figures of docs/performance.md. Use one thread a rank, on an idle Linux machine."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
# By dimension, cells a side.
PEER, MEDIUM, SMALL, LARGE = {2: 128, 3: 8}, {2: 128, 3: 12}, {2: 128, 3: 9}, {2: 404, 3: 20}
MILLION = {2: 708}
REPEATS = {2: 7, 3: 3}


def environment(root: Path = HERE.parent, **more: str) -> dict[str, str]:
    """That of a process with one thread, which imports the package and fixtures under a root."""
    path = os.pathsep.join(str(root / part) for part in ("", "fixtures", "demos"))
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return os.environ | threads | {"PYTHONPATH": path} | more


def command(script: str, *words: Any) -> list[str]:
    """The words that run a script of this folder."""
    return [sys.executable, str(HERE / script), *map(str, words)]


def output(script: str, *words: Any, ranks: int = 1, **variables: str) -> Any:
    """What a script prints as JSON."""
    launcher = [] if ranks == 1 else ["mpirun", "-n", str(ranks)]
    run = [*launcher, *command(script, *words)]
    text = subprocess.check_output(run, text=True, env=environment(**variables))
    return json.loads(text.splitlines()[-1])


def cost(dim: int, n: int, repeats: int, *names: str) -> list[float]:
    """The seconds of each ``case.call``; they are printed too, with the memory."""
    result = output("measure.py", "cost", dim, n, repeats, *names)
    for name, (time, memory) in result.items():
        print(f"  {cells(dim, n):9,} cells, {name:24}{time:8.2f} s {memory:6.2f} GiB")
    return [result[name][0] for name in names]


def cells(dim: int, n: int) -> int:
    """The number of cells with n a side."""
    return dim * (dim - 1) * n**dim


def revision(dim: int, commit: str) -> None:
    """Against another revision, which is unpacked and runs in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", str(HERE.parent), "archive", commit])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in ("walls", "inflow"):
            with ExitStack() as stack:
                servers = [
                    stack.enter_context(server(root, name, dim))
                    for root in (Path(folder), HERE.parent)
                ]
                turns = [[estimate() for estimate in servers] for _ in range(REPEATS[dim])]
            (old, old_bound), (new, new_bound) = map(min, zip(*turns, strict=True))
            print(
                f"  {name:7}{old:6.2f} s at {commit}, {new:.2f} s now: {old / new:.2f} times "
                f"faster. The bound changes by {new_bound / old_bound - 1:+.2%}."
            )


@contextmanager
def server(root: Path, name: str, dim: int) -> Iterator[Callable[[], list[float]]]:
    """Yield a function that gives the seconds and the bound of an estimate by the code there."""
    words, pipe = command("serve.py", name, dim, MEDIUM[dim]), subprocess.PIPE
    with subprocess.Popen(
        words, stdin=pipe, stdout=pipe, text=True, env=environment(root)
    ) as child:

        def estimate() -> list[float]:
            print(file=child.stdin, flush=True)
            return json.loads(child.stdout.readline())

        if not (found := Path(json.loads(child.stdout.readline()))).is_relative_to(root):
            raise RuntimeError(f"The package came from {found}, and not from {root}.")
        yield estimate


def speed(dim: int) -> None:
    """Against a direct and an iterative solve."""
    names = ("walls.solve", "walls.minres", "walls.default")
    direct, iterative, default = cost(dim, MEDIUM[dim], REPEATS[dim], *names)
    print(
        f"  The default takes {default / direct:.2f} solves, or {default / iterative:.2f} by "
        "MINRES."
    )


def features(dim: int) -> None:
    """Other equations, cells and elements."""
    repeats = REPEATS[dim] - 1
    for name in ("symmetric", "quadrilaterals", "hdiv")[: 3 if dim == 2 else 1]:
        solve, default = cost(dim, MEDIUM[dim], repeats, f"{name}.solve", f"{name}.default")
        print(f"  That is {default / solve:.2f} solves.")
    straight, curved = cost(dim, MEDIUM[dim], repeats, "straight.default", "curved.default")
    print(f"  Curved walls take {curved / straight:.2f} times as long.")


def sides(dim: int) -> None:
    """The lower bound, and one quantity."""
    names = [f"walls.{call}" for call in ("solve", "default", "lower", "quantity")]
    solve, default, lower, quantity = cost(dim, MEDIUM[dim], REPEATS[dim], *names)
    print(f"  With the lower bound it takes {lower / default:.2f} default estimates.")
    print(f"  With a quantity it takes one solve and {(quantity - solve) / default:.2f} of them.")


def ranks(dim: int) -> None:
    """On two ranks."""
    two = output("measure.py", "speedup", dim, MEDIUM[dim], REPEATS[dim] + 1, ranks=2)
    print("  " + ", ".join(f"{name} {time:.2f} s" for name, time in two.items()))
    print(f"  Two ranks are {two['alone'] / two['together']:.2f} times faster.")


def rates(dim: int) -> None:
    """The kernels against this machine's matrix product."""
    rate = output("measure.py", "rates", dim, SMALL[dim])
    print(f"  The kernels run at {rate['kernels']:.1f} GFlop/s, and dgemm at {rate['dgemm']:.1f}.")


def peer(dim: int) -> None:
    """Against NGSolve's global equilibration."""
    theirs = min(output("peer.py", dim, PEER[dim])["seconds"] for _ in range(3))
    _, paper, least = cost(dim, PEER[dim], 3, "walls.solve", "walls.paper", "walls.least")
    print(f"  The peer takes {theirs:.2f} s: {theirs / paper:.1f} times the paper's settings.")
    print(f"  The global method takes {least / theirs:.2f} peer times.")


def scale(dim: int) -> None:
    """At ten times the cells, on a million triangles, and for a quantity in 3D."""
    result = output("measure.py", "growth", dim, SMALL[dim], LARGE[dim])
    few, many = cells(dim, SMALL[dim]), cells(dim, LARGE[dim])
    slowdown = result["default"] / result["small"] * few / many
    print(f"  {few:9,} cells, default {result['small']:8.2f} s")
    for name in ("solve", "default"):
        print(
            f"  {many:9,} cells, {name:8}{result[name]:8.2f} s {result[f'{name} memory']:6.2f} GiB"
        )
    print(f"  A cell takes {slowdown:.2f} times as long.")
    if dim == 2:
        cost(2, MILLION[2], 1, "walls.default")
    else:
        cost(3, LARGE[3], 1, "walls.quantity")


def start(dim: int) -> None:
    """With empty caches, in a new process, and after many calls."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"XDG_CACHE_HOME": folder, "NUMBA_CACHE_DIR": folder}
        cold, warm = (output("measure.py", "first_call", dim, **caches) for _ in range(2))
    print(f"  The first estimate ever takes {cold:.1f} s, and in a new process {warm:.1f} s.")
    if dim == 2:
        print(f"  200 estimates grow the process by {output('measure.py', 'leak', 200):.1f} MiB.")


def traffic(dim: int) -> None:
    """Sizes and messages of the busiest rank. These are counts, so ranks may share cores."""
    for size in (2, 4, 8):
        print(f"  {size} ranks:", output("measure.py", "traffic", dim, MEDIUM[dim], ranks=size))


if __name__ == "__main__":
    every = (revision, speed, features, sides, ranks, rates, scale, peer, start, traffic)
    parts: dict[str, Callable[..., None]] = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--dimensions", nargs="+", type=int, choices=(2, 3), default=[2, 3])
    parser.add_argument("--revision", default="594aac3", help="the git revision to compare with")
    parser.add_argument("--tiny", action="store_true", help="only check that the parts run")
    options = parser.parse_args()
    parts["revision"] = partial(revision, commit=options.revision)
    for sizes in (PEER, MEDIUM, SMALL, LARGE, MILLION) if options.tiny else ():
        sizes.update({2: 8, 3: 4})
    sys.stdout.reconfigure(line_buffering=True)
    for name in options.parts:
        for dimension in options.dimensions:
            print(f"{dimension}D, {name}")
            parts[name](dimension)
