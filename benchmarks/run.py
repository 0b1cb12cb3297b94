"""Measure the figures of docs/performance.md. Use one thread a rank, on an idle Linux machine."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
# By dimension, cells a side.
PEER, MEDIUM, SMALL, LARGE = {2: 128, 3: 8}, {2: 128, 3: 12}, {2: 128, 3: 9}, {2: 404, 3: 20}


def output(script: str, *words: Any, ranks: int = 1, **environment: str) -> Any:
    """What a script prints as JSON."""
    command = [sys.executable, str(HERE / script), *map(str, words)]
    command = command if ranks == 1 else ["mpirun", "-n", str(ranks), *command]
    text = subprocess.check_output(command, text=True, env=os.environ | environment)
    return json.loads(text.splitlines()[-1])


def cost(dim: int, n: int, repeats: int, *names: str) -> tuple[dict, dict]:
    """Seconds and GiB of each call; they are printed too."""
    result = output("measure.py", "cost", dim, n, repeats, *names)
    for name in names:
        time, memory = result["seconds"][name], result["memory"][name]
        print(f"  {cells(dim, n):9,} cells, {name:8}{time:8.2f} s {memory:6.2f} GiB")
    return result["seconds"], result["memory"]


def cells(dim: int, n: int) -> int:
    """The number of cells with n a side."""
    return dim * (dim - 1) * n**dim


def peer(dim: int) -> None:
    """Against NGSolve's global equilibration."""
    theirs = min(output("peer.py", dim, PEER[dim])["seconds"] for _ in range(3))
    ours, _ = cost(dim, PEER[dim], 3, "solve", "paper", "global")
    print(
        f"  The peer takes {theirs:.2f} s: {theirs / ours['paper']:.1f} times the paper's settings."
    )
    print(f"  The global method takes {ours['global'] / theirs:.2f} peer times.")


def speed(dim: int) -> None:
    """Against the solve, and on two ranks."""
    repeats = {2: 7, 3: 2}[dim]
    one, _ = cost(dim, MEDIUM[dim], repeats, "solve", "default")
    print(f"  The default takes {one['default'] / one['solve']:.2f} solves.")
    two = output("measure.py", "speedup", dim, MEDIUM[dim], repeats + 1, ranks=2)
    print("  " + ", ".join(f"{name} {time:.2f} s" for name, time in two.items()))
    print(f"  Two ranks are {two['alone'] / two['together']:.2f} times faster.")


def scale(dim: int) -> None:
    """At ten times the cells, and on a million triangles."""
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
        cost(2, 708, 1, "default")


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
    for ranks in (2, 4, 8):
        print(f"  {ranks} ranks:", output("measure.py", "traffic", dim, MEDIUM[dim], ranks=ranks))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peer, speed, scale, start, traffic)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--dimensions", nargs="+", type=int, choices=(2, 3), default=[2, 3])
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    for name in options.parts:
        for dimension in options.dimensions:
            print(f"{dimension}D, {name}")
            parts[name](dimension)
