"""Under mpirun, a failure on one rank ends all of them instead of leaving them to wait."""

import sys

from mpi4py import MPI


def pytest_runtest_logreport(report):
    if report.failed and MPI.COMM_WORLD.size > 1:
        rank = MPI.COMM_WORLD.rank
        print(f"Rank {rank}: {report.nodeid}\n{report.longreprtext}", file=sys.stderr, flush=True)
        MPI.COMM_WORLD.Abort(1)
