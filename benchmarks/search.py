"""Search random problems of every kind for a guarantee that is false."""

import argparse
import sys
import time
import traceback

from mpi4py import MPI

import numpy as np
from trials import draw

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", type=int, nargs="?", default=2000)
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--upper-only", action="store_true", help="no lower bounds and no quantities")
options = parser.parse_args()
choices = {"lower": False, "quantities": None} if options.upper_only else {}

rows, intervals, failures = [], [], 0
for seed in range(options.first, options.first + options.cases):
    start = time.process_time()
    try:
        trial = draw(MPI.COMM_SELF, seed)
        estimate = trial.estimate(**choices)
    except NotImplementedError as refusal:
        print(f"Refused seed {seed}: {refusal}")
        continue
    except Exception:
        failures += 1
        print(f"FAULT seed {seed}: {traceback.format_exc(limit=-3)}", flush=True)
        continue
    faults, error = trial.faults(estimate), trial.errors()[0]
    failures += bool(faults)
    upper, lower = estimate.bound / error, (estimate.lower_bound or 0.0) / error
    expected = trial.resolved and not trial.flow.convection
    rows.append((upper, lower, estimate.guaranteed, expected))
    intervals += [interval.guaranteed for interval in estimate.quantities.values()]
    verdicts = [estimate, *estimate.quantities.values()]
    reasons = [note[:90] for part in verdicts if not part.guaranteed for note in part.notes]
    marks = "".join("+" if part.guaranteed else "-" for part in verdicts)
    print(
        f"{lower:6.3f} {upper:9.3f} {marks:2} {time.process_time() - start:5.1f} s",
        trial.label,
        *reasons,
    )
    print(*(f"FAULT {trial.label}: {fault}\n" for fault in faults), end="", flush=True)

upper, lower, guaranteed, expected = np.reshape(rows, (-1, 4)).T
guaranteed, expected = guaranteed > 0, expected > 0
print(
    f"{len(rows)} cases, {guaranteed.sum()} guaranteed; {guaranteed[expected].mean():.1%} of those "
    f"with resolved data and no convection. Least efficiency {upper[guaranteed].min():.3f}, median "
    f"{np.median(upper[guaranteed]):.2f}. Greatest lower bound {lower[guaranteed].max():.4f} of "
    f"the error. {sum(intervals)} of {len(intervals)} intervals guaranteed."
)
sys.exit(f"{failures} cases failed." if failures else 0)
