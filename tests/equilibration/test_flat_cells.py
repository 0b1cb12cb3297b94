"""Thin gaps: the default recovers by itself, by a global solve that pivots."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from flows import integrate, mesh_from_arrays, perturbed_arrays
from plain_stokes import taylor_hood

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.equilibration import pivoted


def thin_gap(dim, n, ratio, tilt, is_open):
    """A shear profile and no force, so that the error is the profile itself."""
    skew = np.triu(np.ones((dim, dim)), 1)
    turn, (points, cells) = scipy.linalg.expm(tilt * (skew - skew.T)), perturbed_arrays(dim, n)
    scales = np.r_[np.ones(dim - 1), ratio]
    msh = mesh_from_arrays(MPI.COMM_WORLD, points / scales @ turn.T, cells)
    s = fem.Constant(msh, (turn * scales).T.copy()) * ufl.SpatialCoordinate(msh)
    profile = ufl.product([t * (1 - t) for t in list(s)[-1 if is_open else 0 :]])
    u_h, p_h = fem.Function(taylor_hood(msh)).split()
    nodes = u_h.function_space.element.interpolation_points
    u_h.interpolate(fem.Expression(fem.Constant(msh, turn[:, 0].copy()) * profile, nodes))
    u_h.x.scatter_forward()
    ends = [
        mesh.locate_entities_boundary(msh, dim - 1, lambda x, a=a, e=e: np.isclose(a @ x[:dim], e))
        for a in turn.T[:-1]
        for e in (0, 1)
    ]
    boundary = [eqflux.Traction(None, np.concatenate(ends))] if is_open else None
    error = np.sqrt(integrate(msh, ufl.inner(ufl.grad(u_h), ufl.grad(u_h)), 2))
    return (u_h, p_h, None), {"nu": 1.0, "boundary": boundary}, error


@pytest.mark.parametrize(
    ("dim", "n", "ratio", "tilt", "is_open"),
    [
        (2, 1, 1e5, 0.3, True),
        pytest.param(2, 4, 1e4, 0.3, True, marks=pytest.mark.serial),
        (2, 4, 1e5, 0.3, False),
        pytest.param(2, 4, 1e6, 0.0, False, marks=pytest.mark.serial),
        pytest.param(3, 2, 1e5, 0.3, False, marks=pytest.mark.serial),
    ],
)
def test_thin_gaps_get_a_sharp_guarantee(dim, n, ratio, tilt, is_open):
    fields, options, error = thin_gap(dim, n, ratio, tilt, is_open)
    estimate = eqflux.estimate_error(*fields, **options)
    assert estimate.guaranteed, estimate.notes
    assert (1 - 1e-6) * error <= estimate.bound <= 1.5 * error


@pytest.mark.serial
@pytest.mark.parametrize("alpha", [None, 1e3])
@pytest.mark.parametrize("kind", ["Slip", "Traction", "Dirichlet"])
def test_pivoting_gives_the_least_stress(kind, alpha, monkeypatch):
    fields, options, _ = thin_gap(2, 3, 2.0, 0.3, False)
    options |= {"alpha": alpha, "method": "global"}
    options["boundary"] = [getattr(eqflux, kind)(*[None] * (1 if kind == "Slip" else 2))]
    expected, calls = eqflux.estimate_error(*fields, **options).terms.stress, []
    correction = pivoted._System.correction
    monkeypatch.setattr(pivoted._System, "correction", lambda *a: calls.append(a) or correction(*a))
    monkeypatch.setattr(pivoted, "_FLAT", 0.0)
    monkeypatch.setattr(pivoted, "_SOFTNESS", 1.0)
    assert eqflux.estimate_error(*fields, **options).terms.stress == pytest.approx(expected, 1e-8)
    assert calls
