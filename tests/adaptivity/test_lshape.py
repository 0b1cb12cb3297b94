"""The adaptive loop on the L-shape: its rates, its bounds, and its blindness to the pressure."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from lshape import ALPHA, adapt, corner_error, corner_flow, six_cells

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.long


def test_exact_flow_and_its_quadrature():
    assert np.sin(1.5 * np.pi * ALPHA) == pytest.approx(ALPHA, abs=1e-15)
    msh = six_cells(WORLD)
    flow, n = corner_flow(msh, 1.0), ufl.FacetNormal(msh)

    def integral(form):
        return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))

    residual = ufl.grad(flow.p) - ufl.div(ufl.grad(flow.u)) - flow.f
    assert integral((residual**2 + ufl.div(flow.u) ** 2) * ufl.dx(degree=4)) < 1e-20

    # By parts, the energy is a smooth integral over the boundary.
    x, y = ufl.SpatialCoordinate(msh)
    traction = ufl.grad(flow.u) * n - (flow.p - ufl.sin(np.pi * x * y)) * n
    rest = fem.Function(fem.functionspace(msh, ("P", 2, (2,))))
    energy = integral(ufl.dot(traction, flow.u) * ufl.ds(degree=30))
    assert corner_error(flow, rest) ** 2 == pytest.approx(energy, rel=1e-5)


@pytest.mark.parametrize(
    ("pair", "rate", "limit"),
    [("SV", 0.9, 1.2), ("P31", 0.9, 1.5), ("P2B", 0.9, 1.5), ("P20", 0.45, 1.5)],
)
def test_optimal_rate_and_sharp_bound(pair, rate, limit):
    rows = []
    for step in adapt(WORLD, pair, 1e-4, 4001):
        assert step.estimate.guaranteed
        assert step.estimate.bound >= step.error
        rows.append((step.cells, step.error))
    assert step.estimate.bound <= limit * step.error
    cells, errors = np.log([row for row in rows if row[0] > 500]).T
    assert -np.polyfit(cells, errors, 1)[0] >= rate


def test_only_the_classical_estimator_sees_the_viscosity():
    viscous, robust, classical = (
        list(adapt(WORLD, "SV", nu, 500, method=method))[-1]
        for nu, method in ((1.0, "local"), (1e-4, "local"), (1e-4, "classical"))
    )
    assert robust.cells == viscous.cells <= classical.cells
    assert robust.error == pytest.approx(viscous.error, rel=1e-3)
    assert classical.error > 2 * robust.error
