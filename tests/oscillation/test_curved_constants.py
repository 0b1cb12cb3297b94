"""Korn's inequality on curved cells: its constants, and the load that it is applied to."""

from mpi4py import MPI

import numpy as np
import pytest
import shapes
import ufl
from dolfinx import mesh
from flows import forced_flow, integrate, velocity_error
from scipy import linalg

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.cells.points import differentiate, rule_of
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.oscillation.constants import MARGIN
from dolfinx_eqflux.oscillation.curved_constants import curved_constants
from dolfinx_eqflux.oscillation.ritz_values import KORN_VALUES
from dolfinx_eqflux.oscillation.strain_derivation import derive_korn_constants

WORLD = MPI.COMM_WORLD


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "degrees"), [(2, (8, 20)), (3, (8, 10))])
def test_korn_table_is_derived(dim, degrees):
    coarse, fine = (np.array(derive_korn_constants(dim, m)) for m in degrees)
    stored = np.array(KORN_VALUES[dim])
    assert np.all((fine <= stored + 1e-7) & (fine >= 0.998 * stored))
    assert np.all(MARGIN * stored >= stored + 2 * (fine - coarse))


def direct_values(cells, row, degree):
    """Ritz values of the true cell: the distances from its rigid motions, in the cell and trace."""
    dim, modes = cells.dim, polynomials.num_modes(cells.dim, degree)
    (points,) = rule_of(dim, 2 * degree + 8).on(cells, np.array([row]))
    slopes = points.values(differentiate(np.eye(modes)[None], cells.inverses[[row]]))
    slopes = points.true_gradients(slopes)[0] * np.sqrt(points.weights[0])[:, None, None]
    gradients = np.einsum("ia,qmj->qijma", np.eye(dim), slopes)
    strains = (gradients + gradients.swapaxes(1, 2)) / np.sqrt(2)
    _, sizes, frame = linalg.svd(strains.reshape(-1, modes * dim), full_matrices=False)
    rigid = dim * (dim + 1) // 2
    ball, motions = frame[:-rigid].T / sizes[:-rigid], frame[-rigid:].T
    assert sizes[-rigid] < 1e-10 * sizes[0]
    maps = [np.eye(modes), *polynomials.traces(dim, degree)]
    values = []
    for matrix in (np.kron(part, np.eye(dim)) for part in maps):
        basis = linalg.orth(matrix @ motions)
        values.append(np.linalg.norm(matrix @ ball - basis @ (basis.T @ matrix @ ball), 2))
    scale = np.sqrt(cells.determinants[row])
    return scale * values[0], scale * max(values[1:]) / (cells.diameters[row] * np.sqrt(dim))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("cell", "layers", "around", "degree"),
    [
        ("triangle", 1, 200, 2),
        ("triangle", 2, 10, 2),
        ("triangle", 2, 12, 3),
        ("triangle", 16, 40, 2),
        ("quadrilateral", 2, 12, 2),
        ("tetrahedron", 2, 20, 2),
    ],
)
def test_constants_bound_the_true_cells_ritz_values(cell, layers, around, degree):
    cells = Simplices(shapes.annulus(MPI.COMM_SELF, cell, layers, around, degree, (0.5, 1.0)))
    found = curved_constants(cells, strain=True)
    assert found.strain.all()
    for at in np.random.default_rng(0).choice(len(cells.curved), 6):
        direct = direct_values(cells, cells.curved[at], 8 if cells.dim == 2 else 4)
        ratios = np.array([found.cell[at], found.trace[at]]) / direct
        assert 1 <= ratios.min() <= ratios.max() < 300


def open_flow(msh, wall):
    """A symmetric stress, with a wall where that says so and a traction elsewhere."""
    x, normal = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    wave = ufl.sin(x[0] + 2 * x[1])
    flow = forced_flow(msh, ufl.as_vector([wave, -wave / 2]), ufl.exp(x[0]), 1.0, True)
    walls = mesh.locate_entities_boundary(msh, 1, wall)
    traction = flow.viscous_stress(flow.u) * normal - flow.p * normal
    return flow, [eqflux.Dirichlet(flow.u, walls), eqflux.Traction(traction, None)]


@pytest.mark.parametrize("walled", [True, False])
@pytest.mark.parametrize("degree", [2, 3])
def test_an_open_curved_boundary_is_guaranteed_with_a_symmetric_stress(degree, walled):
    msh = shapes.annulus(WORLD, "triangle", 3, 24, degree, (0.5, 1.0))
    flow, boundary = open_flow(msh, lambda x: walled & (np.hypot(*x[:2]) < 0.6))
    stated = flow.equation | {"boundary": boundary}
    u_h, p_h = eqflux.solve_stokes(msh, pair="TH", **stated)
    wanted = {"power": eqflux.Dissipation()}
    estimate = eqflux.estimate_error(u_h, p_h, **stated, lower=True, quantities=wanted)
    error, power = velocity_error(flow, u_h), estimate.quantities["power"]
    assert (estimate.guaranteed, power.guaranteed) == (True, True)
    assert estimate.lower_bound <= error <= estimate.bound <= 1.3 * error
    assert power.lower <= integrate(msh, flow.energy(flow.u, flow.u)) <= power.upper


def test_a_net_torque_on_curved_cells_is_measured():
    msh = shapes.annulus(WORLD, "triangle", 1, 12)
    x, free = ufl.SpatialCoordinate(msh), [eqflux.Traction(None, None)]
    torque = integrate(msh, ufl.dot(x, x))
    with pytest.raises(ValueError, match=f"net torque of size {torque:.3g} "):
        eqflux.solve_stokes(msh, ufl.perp(x), pair="TH", nu=1.0, symmetric=True, boundary=free)


def test_cells_that_bend_more_than_their_thickness_lose_the_guarantee():
    msh = shapes.annulus(WORLD, "triangle", 4, 12, radii=(0.8, 1.0))
    flow, boundary = open_flow(msh, lambda x: np.hypot(*x[:2]) < 0.81)
    stated = flow.equation | {"boundary": boundary}
    solution = eqflux.solve_stokes(msh, pair="TH", **stated)
    estimate = eqflux.estimate_error(*solution, **stated, order=2)
    assert not estimate.guaranteed
    assert any("no Korn constant" in note for note in estimate.notes)
    with pytest.raises(ValueError, match="order must be at least 2"):
        eqflux.estimate_error(*solution, **stated, order=1)
