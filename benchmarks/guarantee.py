"""Run many random problems, and print the least and the greatest efficiency."""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
from random_flows import random_case  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", type=int, nargs="?", default=1000)
results: dict[int, list[tuple[float, bool]]] = {2: [], 3: []}
for seed in range(parser.parse_args().cases):
    case = random_case(MPI.COMM_SELF, seed)
    estimate = case.estimate()
    results[len(case.u_h)].append((estimate.bound / case.error, estimate.guaranteed))
    print(f"{estimate.bound / case.error:8.3f}  {case.label}", *estimate.notes, flush=True)
for dim, rows in results.items():
    print(
        f"{dim}D: {len(rows)} cases, {sum(flag for _, flag in rows)} guaranteed, "
        f"efficiency {min(rows)[0]:.3f} to {max(rows)[0]:.3f}"
    )
