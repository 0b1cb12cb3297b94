"""With default arguments the bound is above the true error, and close to it."""

from mpi4py import MPI

import numpy as np
import pytest
from flows import perturbed_mesh, smooth_flow, velocity_error
from meshes import suited
from random_flows import PAIRS, random_boundary_case, random_case

import dolfinx_eqflux as eqflux

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    ("dim", "pair", "limit"),
    [(2, "SV", 1.15), (3, "P2B", 2), (3, "TH", 2)]
    + [(2, pair, 1.5) for pair in ("P20", "P31", "P2B", "TH")],
)
def test_efficiency(dim, pair, limit):
    msh = suited(perturbed_mesh(WORLD, dim, 12 if dim == 2 else 4), pair)
    efficiencies = []
    for nu in (1.0, 1e-8):
        flow = smooth_flow(msh, nu)
        u_h, p_h = eqflux.solve_stokes(msh, flow.f, nu=nu, pair=pair)
        estimate = eqflux.estimate_error(u_h, p_h, flow.f, nu=nu)
        assert estimate.guaranteed
        assert not estimate.notes
        efficiencies.append(estimate.bound / velocity_error(flow, u_h))
    assert 1 <= min(efficiencies) <= max(efficiencies) <= limit
    if pair != "TH":
        assert efficiencies[1] == pytest.approx(efficiencies[0], rel=0.01)


def test_random_problems():
    """The bound holds, and would not without the oscillation or without the lifting."""
    without_oscillation, without_lifting, guaranteed = [], [], []
    for seed in range(6 * len(PAIRS)):
        case = random_case(WORLD, seed)
        dim, pair = PAIRS[seed % len(PAIRS)]
        # Left to itself, an unresolved wave takes the highest order. That is slow in 3D, and
        # leaves little oscillation.
        assert dim == 3 or case.estimate().bound >= case.error, case.label
        estimate = case.estimate(order={"P20": 1, "SV": dim}.get(pair, 2))
        assert estimate.bound >= case.error, case.label
        terms = estimate.terms
        without_oscillation.append(np.hypot(terms.stress, terms.divergence) / case.error)
        without_lifting.append((terms.stress + terms.oscillation) / case.error)
        guaranteed.append(estimate.guaranteed)
    assert np.mean(guaranteed) > 0.8
    assert min(without_oscillation) < 1
    assert min(without_lifting) < 1


def test_random_conditions_and_perturbed_solutions():
    for seed in range(4 * len(PAIRS)):
        case = random_boundary_case(WORLD, seed)
        estimate = case.estimate()
        assert estimate.guaranteed, (case.label, estimate.notes)
        assert estimate.bound >= case.error, case.label
