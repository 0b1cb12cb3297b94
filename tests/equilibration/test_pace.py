"""Sweeps end early where that costs little, and go on where they start on a plateau."""

from mpi4py import MPI

import pytest
from dolfinx import mesh
from flows import smooth_flow, velocity_error
from meshes import suited

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.patches import pace


def solved(pair, *counts):
    msh = suited(mesh.create_unit_square(MPI.COMM_WORLD, *counts), pair)
    flow = smooth_flow(msh, 1.0)
    return flow, eqflux.solve_stokes(msh, flow.f, nu=1.0, pair=pair)


@pytest.mark.parametrize(("pair", "aspect"), [("TH", 32), ("P2B", 60), ("SV", 20), ("BDM", 30)])
def test_stretched_cells_leave_the_bound_sharp(pair, aspect):
    flow, solution = solved(pair, 6 * aspect, 6)
    estimate = eqflux.estimate_error(*solution, flow.f, nu=1.0)
    assert estimate.guaranteed
    assert 1 <= estimate.bound / velocity_error(flow, solution[0]) <= 1.3


@pytest.mark.parametrize("pair", ["TH", "P2B", "P20"])
@pytest.mark.parametrize("aspect", [1, 2, 4, 6])
def test_the_haste_of_large_meshes_costs_under_two_percent(pair, aspect, monkeypatch):
    flow, solution = solved(pair, 8, 8 * aspect)
    patient = eqflux.estimate_error(*solution, flow.f, nu=1.0).bound
    monkeypatch.setattr(pace, "_MANY_CELLS", {2: 0})
    hasty = eqflux.estimate_error(*solution, flow.f, nu=1.0).bound
    assert patient * (1 - 1e-12) <= hasty <= 1.02 * patient
    assert hasty > patient * (1 + 1e-6) or (pair, aspect) != ("TH", 1)
