"""Adaptive Couette flow between a turning and a resting circle."""

from mpi4py import MPI

import numpy as np
import plain_stokes
import pytest
import shapes
import ufl
from dolfinx import fem

import dolfinx_eqflux as eqflux

COMM = MPI.COMM_WORLD


def adapt(degree, snap, steps):
    """The number of cells, the estimate and the error against the circles' flow, at each step."""
    msh = shapes.annulus(COMM, "triangle", 2, 12, degree)
    tags = shapes.round_tags(msh)
    for _ in range(steps):
        x, space = ufl.SpatialCoordinate(msh), plain_stokes.taylor_hood(msh)
        turning = ufl.as_vector([-x[1], x[0]])
        walls = [(turning, tags.find(1)), (None, tags.find(2))]
        bcs = [plain_stokes.dirichlet(space.sub(0), *wall) for wall in walls]
        u_h, p_h = plain_stokes.solve(space, fem.Constant(msh, np.zeros(2)), bcs).split()
        estimate = eqflux.estimate_error(u_h, p_h, None, nu=1.0, bcs=bcs)
        miss = ufl.grad(turning * (4 / ufl.dot(x, x) - 1) / 3 - u_h)
        square = fem.assemble_scalar(fem.form(ufl.inner(miss, miss) * ufl.dx(degree=8)))
        yield msh.topology.index_map(2).size_global, estimate, COMM.allreduce(square) ** 0.5
        marked = eqflux.mark(estimate.indicators, "dorfler", 0.6)
        msh, tags = eqflux.refine(msh, marked, tags, snap=snap)


@pytest.mark.parametrize("degree", [1, 2])
def test_with_snap_it_converges_to_the_flow_between_the_circles(degree):
    counts, estimates, errors = zip(*adapt(degree, shapes.round_walls(), 5), strict=True)
    assert -np.polyfit(np.log(counts[2:]), np.log(errors[2:]), 1)[0] > 0.8
    assert errors[-1] < errors[0] / 10
    for estimate, error in zip(estimates, errors, strict=True):
        assert estimate.guaranteed and 0.8 < estimate.bound / error < 1.6


@pytest.mark.serial
def test_without_snap_it_stalls_and_a_note_says_why():
    *_, (_, estimate, error) = adapt(1, None, 5)
    assert estimate.guaranteed and estimate.bound < error / 2
    assert any("polygon" in note and "snap" in note for note in estimate.notes)
