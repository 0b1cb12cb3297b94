"""Run many random problems, and print the least and the greatest efficiency."""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
from random_flows import random_boundary_case, random_case  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", type=int, nargs="?", default=1000)
parser.add_argument("--conditions", action="store_true", help="draw them, and perturb u_h")
options = parser.parse_args()
results: dict[int, list[tuple[float, bool]]] = {2: [], 3: []}
for seed in range(options.cases):
    case = (random_boundary_case if options.conditions else random_case)(MPI.COMM_SELF, seed)
    estimate = case.estimate()
    results[len(case.u_h)].append((estimate.bound / case.error, estimate.guaranteed))
    print(f"{estimate.bound / case.error:8.3f}  {case.label}", *estimate.notes, flush=True)
for dim, rows in results.items():
    print(
        f"{dim}D: {len(rows)} cases, {sum(flag for _, flag in rows)} guaranteed, "
        f"efficiency {min(rows)[0]:.3f} to {max(rows)[0]:.3f}"
    )
