"""Velocities that meet walls weakly: what their ``bcs`` and their traces say."""

from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from flows import perturbed_mesh
from plain_stokes import MUMPS
from reading import hold, read, side

WORLD = MPI.COMM_WORLD
ELEMENTS = {
    "BDM1": (("BDM", 1, None), 0),
    "BDM2": (("BDM", 2, None), 1),
    "CR": (("CR", 1, (2,)), 0),
}
FLOWS = {
    "at rest": lambda x: 0 * x[:2],
    "parabola": lambda x: np.array([x[1] * (1 - x[1]), 0 * x[0]]),
    "wave": lambda x: np.array([np.sin(np.pi * x[1]), 0 * x[0]]),
    "lid": lambda x: np.array([16 * (x[0] * (1 - x[0])) ** 2 * x[1] ** 2, 0 * x[0]]),
}


@cache
def solve(name, n, flow, slip=False, told=True):
    """Interior penalties, with Nitsche's terms on all sides but, with ``slip``, the lowest.

    Unless ``told``, the Function of the one condition is zero.
    """
    msh, ((family, degree, shape), low) = perturbed_mesh(WORLD, 2, n), ELEMENTS[name]
    velocity = basix.ufl.element(family, "triangle", degree, shape=shape)
    pair = basix.ufl.mixed_element([velocity, basix.ufl.element("DG", "triangle", low)])
    space = fem.functionspace(msh, pair)
    bcs = [hold(space.sub(0), side(msh), FLOWS[flow] if told else None)]
    g = fem.Function(fem.functionspace(msh, ("P", 4, (2,))))
    g.interpolate(FLOWS[flow])
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    normal, (x, y) = ufl.FacetNormal(msh), ufl.SpatialCoordinate(msh)
    penalty, weak = fem.Constant(msh, 6.0 * degree**2 * n), fem.Constant(msh, float(family != "CR"))

    def nitsche(a, b, slope_a, slope_b):
        return weak * (ufl.inner(penalty * a - slope_a, b) - ufl.inner(a, slope_b))

    jumps = [2 * ufl.avg(ufl.outer(w, normal)) for w in (u, v)]
    held = ufl.conditional(y > fem.Constant(msh, 1e-9 if slip else -1.0), 1.0, 0.0)
    form = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    form += nitsche(*jumps, ufl.avg(ufl.grad(u)), ufl.avg(ufl.grad(v))) * ufl.dS
    form += held * nitsche(u - g, v, ufl.grad(u) * normal, ufl.grad(v) * normal) * ufl.ds
    form -= (10 * x * x * v[1] + 1e-10 * p * q) * ufl.dx
    options = {"petsc_options": MUMPS, "petsc_options_prefix": "weak_"}
    return *LinearProblem(*ufl.system(form), bcs=bcs, **options).solve().split(), bcs


@pytest.mark.parametrize("n", [6, 12])
@pytest.mark.parametrize("name", ELEMENTS)
def test_unnamed_walls_pass_and_a_forgotten_inflow_does_not(name, n):
    u_h, p_h, bcs = solve(name, n, "at rest")
    assert read(u_h, p_h, None) == (["no slip"], "", True)
    assert read(u_h, p_h, bcs)[::2] == (["no slip"], True)
    with pytest.raises(ValueError, match="not zero on the boundary"):
        read(*solve(name, n, "parabola")[:2], None)


@pytest.mark.parametrize("name", ["BDM1", "BDM2"])
def test_the_solution_tells_slip_from_no_slip_and_from_a_lid(name):
    kinds, notes, guaranteed = read(*solve(name, 12, "at rest", slip=True))
    assert (kinds, guaranteed) == (["no slip", "free slip"], True)
    assert "taken for no slip and free slip" in notes
    _, notes, guaranteed = read(*solve(name, 12, "lid", told=False))
    assert not guaranteed
    assert "neither bcs nor u_h tell" in notes


@pytest.mark.parametrize(
    ("name", "flow", "exact"),
    [("BDM2", "parabola", True), ("BDM2", "wave", False), ("BDM2", "lid", False)]
    + [("BDM1", "parabola", False), ("CR", "parabola", False)],
)
def test_moments_are_guaranteed_only_if_their_polynomials_join(name, flow, exact):
    kinds, notes, guaranteed = read(*solve(name, 12, flow))
    assert "a given velocity" in kinds
    assert guaranteed == exact == ("do not join" not in notes)
    assert "neither bcs" not in notes
