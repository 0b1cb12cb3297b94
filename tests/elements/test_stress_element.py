"""The stress element is trace-free and nt-continuous on any numbering and any partition."""

from math import comb

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from meshes import shuffled_mesh

from dolfinx_eqflux.cells.projection import project
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import legendre, simplex
from dolfinx_eqflux.elements.stress import stress_element

COMM = MPI.COMM_WORLD
CASES = [(2, 1), (2, 2), (2, 3), (2, 4), (3, 1), (3, 2), (3, 3)]


def random_function(space):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(COMM.rank).normal(size=len(function.x.array))
    function.x.scatter_forward()
    return function


def facet_jumps(cells, coefficients, degree):
    """The largest tangential and normal jumps of the traction, over all ranks."""
    dim, sides = cells.dim, []
    points = basix.make_quadrature(simplex(dim - 1), 2 * degree)[0]
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    for opposite in range(dim + 1):
        basis = legendre(degree, np.insert(barycentric, opposite, 0, axis=1)[:, 1:])
        values = np.einsum("nmij,mp->npij", coefficients, basis)
        keys = map(tuple, np.delete(cells.vertices, opposite, axis=1))
        sides += zip(keys, np.delete(cells.coordinates, opposite, axis=1), values, strict=True)
    seen, jumps = {}, []
    for key, corners, values in (side for part in COMM.allgather(sides) for side in part):
        if key in seen:
            frame = np.linalg.svd(corners[1:] - corners[0])[2]
            jumps.append(np.abs((values - seen[key]) @ frame[-1] @ frame.T).max(axis=0))
        seen[key] = values
    return np.max(jumps, axis=0)[:-1].max(), np.max(jumps, axis=0)[-1]


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize(("dim", "degree"), CASES)
def test_random_member_conforms(dim, degree, ghost_mode):
    msh = shuffled_mesh(COMM, dim, 5 - dim, degree, ghost_mode)
    space = fem.functionspace(msh, stress_element(msh.basix_cell(), degree))
    cells = Simplices(msh)
    coefficients = project(cells, random_function(space), degree, 2 * degree)
    size = COMM.allreduce(np.abs(coefficients).max(initial=0), MPI.MAX)
    tangential, normal = facet_jumps(cells, coefficients, degree)
    assert tangential < 1e-12 * size
    assert normal > 1e-2 * size
    assert np.abs(np.einsum("nmii->nm", coefficients)).max(initial=0) < 1e-13 * size

    facets, count = (msh.topology.index_map(d).size_global for d in (dim - 1, dim))
    on_facet = (dim - 1) * comb(degree + dim - 1, dim - 1)
    inside = (dim**2 - 1) * comb(degree - 1 + dim, dim)
    assert space.dofmap.index_map.size_global == facets * on_facet + count * inside


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "degree"), [(2, 8), (3, 5)])
def test_highest_degree_conforms(dim, degree):
    test_random_member_conforms(dim, degree, mesh.GhostMode.none)


def test_part_of_a_mixed_element_in_facet_integrals():
    msh = shuffled_mesh(COMM, 2, 3, 0, mesh.GhostMode.shared_facet)
    parts = [basix.ufl.element("P", "triangle", 1), stress_element("triangle", 1)]
    _, stress = ufl.split(random_function(fem.functionspace(msh, basix.ufl.mixed_element(parts))))
    n = ufl.FacetNormal(msh)("+")
    tangential, normal = (
        COMM.allreduce(
            fem.assemble_scalar(fem.form(ufl.dot(ufl.jump(stress) * n, t) ** 2 * ufl.dS))
        )
        for t in (ufl.perp(n), n)
    )
    assert abs(tangential) < 1e-24 * normal


def test_cell_may_be_given_in_three_ways():
    cells = ("triangle", basix.CellType.triangle, ufl.triangle)
    assert len({stress_element(cell, 2) for cell in cells}) == 1
    element = stress_element("triangle", 2)
    assert element != stress_element("triangle", 1)
    assert repr(element) != repr(basix.ufl.wrap_element(element.basix_element))


@pytest.mark.parametrize(
    ("cell", "degree", "error", "message"),
    [
        ("quadrilateral", 1, ValueError, "quadrilateral"),
        (2, 1, TypeError, "cell"),
        ("triangle", 0, ValueError, "1 to 8"),
        ("tetrahedron", 6, ValueError, "1 to 5"),
        ("triangle", 1.5, TypeError, "degree"),
    ],
)
def test_bad_input(cell, degree, error, message):
    with pytest.raises(error, match=message):
        stress_element(cell, degree)
