"""Run many random problems, and print the least and the greatest efficiency."""

import argparse
import itertools
import sys

from mpi4py import MPI

import numpy as np
from random_flows import random_boundary_case, random_case

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", type=int, nargs="?", default=1000)
parser.add_argument("--conditions", action="store_true", help="draw them, and perturb u_h")
options = parser.parse_args()
results = []
for seed in range(options.cases):
    case = (random_boundary_case if options.conditions else random_case)(MPI.COMM_SELF, seed)
    estimate = case.estimate()
    results.append((len(case.u_h), case.aspect, estimate.bound / case.error, estimate.guaranteed))
    print(f"{estimate.bound / case.error:8.3f}  {case.label}", *estimate.notes, flush=True)

dims, aspects, efficiencies, guaranteed = np.reshape(results, (-1, 4)).T
for dim, limit in itertools.product((2, 3), (1, 10, 100)):
    if (chosen := (dims == dim) & (aspects <= limit)).any():
        print(
            f"{dim}D, aspect ratio up to {limit}: {chosen.sum()} cases, "
            f"{guaranteed[chosen].sum():.0f} guaranteed, "
            f"efficiency {efficiencies[chosen].min():.3f} to {efficiencies[chosen].max():.3f}"
        )
if (efficiencies < 1).any():
    sys.exit("A bound is below the error.")
