"""Under mpirun, no rank may be left to wait for another."""

import gc
import sys

from mpi4py import MPI

import pytest


def pytest_runtest_logreport(report):
    """A failure on one rank ends all of them."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        rank = MPI.COMM_WORLD.rank
        print(f"Rank {rank}: {report.nodeid}\n{report.longreprtext}", file=sys.stderr, flush=True)
        MPI.COMM_WORLD.Abort(1)


def pytest_collection_finish():
    """What the imports made stays, so the collections below need not look at it."""
    gc.collect()
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    """Deleting a LinearProblem is collective, so all ranks free the last test's at once."""
    if MPI.COMM_WORLD.size > 1:
        gc.collect()
