"""The rigid motions that conditions leave free, and loads that work on them."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from flows import perturbed_mesh

from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.conditions import Dirichlet, Pressure, Slip, Traction
from dolfinx_eqflux.problem.equation import create_equation
from dolfinx_eqflux.problem.load import project_load
from dolfinx_eqflux.problem.motions import balance_load, free_motions

KINDS = {
    "D": lambda facets: Dirichlet(None, facets),
    "S": Slip,
    "P": lambda facets: Pressure(1.0, facets, parallel=True),
}


def box(dim, kinds):
    """The i-th letter is the condition at x_i = 0; the other sides are free."""
    msh = perturbed_mesh(MPI.COMM_WORLD, dim, 2)
    conditions = [
        KINDS[kind](mesh.locate_entities_boundary(msh, dim - 1, lambda x, i=i: x[i] < 1e-9))
        for i, kind in enumerate(kinds)
    ]
    cells = Simplices(msh)
    return Boundary(cells, [*conditions, Traction(None, None)]), create_equation(cells, 1.0)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("dim", "kinds", "translations", "rigid"),
    [(2, "", 2, 3), (2, "S", 1, 1), (2, "P", 1, 2), (2, "PP", 0, 1), (2, "D", 0, 0)]
    + [(3, "", 3, 6), (3, "S", 2, 3), (3, "P", 1, 3), (3, "PS", 1, 2), (3, "SSS", 0, 0)],
)
def test_free_motions_are_admitted_and_orthonormal(dim, kinds, translations, rigid):
    boundary, equation = box(dim, kinds)
    cells, guided = boundary.cells, boundary.guided
    for symmetric, count in ((False, translations), (True, rigid)):
        motions = free_motions(boundary, replace(equation, symmetric=symmetric))
        assert motions.counts.tolist() == [count]
        modes = motions.coefficients()
        masses = cells.pieces.sums(np.einsum("n,nima,njma->nij", cells.determinants, modes, modes))
        assert masses[0] == pytest.approx(np.eye(count), abs=1e-12)
        values = motions.at(guided.coordinates, guided.owners)
        assert np.abs(values @ boundary.held[:, None]).max(initial=0.0) < 1e-12


def test_a_net_torque_is_an_error_only_for_a_symmetric_stress():
    boundary, equation = box(2, "")
    x, y = ufl.SpatialCoordinate(boundary.cells.msh)
    sign = fem.Constant(boundary.cells.msh, -1.0)
    f, symmetric = ufl.as_vector([sign * (y - 0.5), x - 0.5]), replace(equation, symmetric=True)
    turning = project_load(boundary, f, equation, 1, None)
    assert balance_load(boundary, equation, turning)[1] == []
    with pytest.raises(ValueError, match="net torque of size 0.167"):
        balance_load(boundary, symmetric, turning)
    sign.value = 1.0
    assert balance_load(boundary, symmetric, project_load(boundary, f, equation, 1, None))[1] == []


@pytest.mark.quick
def test_scalars_and_vectors_are_sent_to_the_right_condition():
    cells = Simplices(perturbed_mesh(MPI.COMM_WORLD, 2, 2))
    with pytest.raises(TypeError, match=r"pass Pressure\(p, facets\)"):
        Boundary(cells, [Traction(8.0, None)])
    with pytest.raises(TypeError, match=r"pass Traction\(t, facets\)"):
        Boundary(cells, [Pressure((1.0, 0.0), None)])
