"""The lifting, rebuilt by DOLFINx on a real barycentric mesh."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh
from flows import mesh_from_arrays, smooth_flow
from meshes import shuffled_mesh

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.admissible.velocity import admissible_velocity, velocity_lifter
from dolfinx_eqflux.elements.polynomials import legendre
from dolfinx_eqflux.patches.topology import build_patches
from dolfinx_eqflux.problem.problem import create_problem
from dolfinx_eqflux.settings import Settings

SELF = MPI.COMM_SELF
pytestmark = pytest.mark.quick


def solved(comm, dim, pair, spoiled):
    msh = shuffled_mesh(comm, dim, 6 - dim if pair == "TH" else 5 - dim, 3)
    f = smooth_flow(msh, 1.0).f
    u_h, p_h = eqflux.solve_stokes(msh, f, nu=1.0, pair=pair)
    if spoiled:
        u_h.x.array[:] *= np.cos(100 * u_h.x.array)
    return u_h, p_h, f


CASES = [(2, "TH", False), (2, "P20", False), (2, "P31", True), (3, "TH", True), (3, "P2B", False)]


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "pair", "spoiled"), CASES)
def test_lifted_velocity_is_continuous_and_divergence_free(dim, pair, spoiled):
    u_h, p_h, f = solved(SELF, dim, pair, spoiled)
    problem = create_problem(u_h, p_h, f, 1.0, Settings())
    cells, degree = problem.cells, max(3, problem.velocity_degree)
    reported = eqflux.estimate_error(u_h, p_h, f, nu=1.0).terms
    patches = build_patches(cells, cells.exterior)
    lifter = velocity_lifter(problem, patches)
    lifting = admissible_velocity(problem, lifter, None, reported.stress).lifting

    # The split, with the children's vertices in the order that the lifting uses.
    count, num_vertices = len(cells.vertices), cells.vertices.max() + 1
    points = np.vstack([np.zeros((num_vertices, dim)), cells.coordinates.mean(axis=1)])
    points[cells.vertices] = cells.coordinates
    centres = num_vertices + np.arange(count)[:, None, None]
    children = np.where(np.eye(dim + 1, dtype=bool), centres, cells.vertices[:, None])
    split = mesh_from_arrays(SELF, points, children.reshape(-1, dim + 1))
    claimed = fem.Function(fem.functionspace(split, ("DG", degree - 1, (dim, dim))))
    scaled = (
        lifter.operators.gradient(lifting.dofs)
        * np.sqrt((dim + 1) / cells.determinants)[:, None, None, None]
    )
    coefficients = scaled.reshape(count * (dim + 1), -1, dim * dim)
    basis = legendre(degree - 1, claimed.function_space.element.interpolation_points)
    claimed.x.array.reshape(-1, dim * dim)[claimed.function_space.dofmap.list] = (
        basis.T @ coefficients[split.topology.original_cell_index]
    )

    # The continuous field that vanishes on the walls and has the nearest gradient.
    space = fem.functionspace(split, ("P", degree, (dim,)))
    z, velocity, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    stiffness = ufl.inner(ufl.grad(ufl.TrialFunction(space)), ufl.grad(v)) * ufl.dx
    matrix = fem.assemble_matrix(fem.form(stiffness)).to_scipy().tocsr()
    load = fem.assemble_vector(fem.form(ufl.inner(claimed, ufl.grad(v)) * ufl.dx)).array
    split.topology.create_connectivity(dim - 1, dim)
    walls = fem.locate_dofs_topological(space, dim - 1, mesh.exterior_facet_indices(split.topology))
    free = np.flatnonzero(~np.isin(np.arange(len(load)) // dim, walls))
    z.x.array[free] = scipy.sparse.linalg.spsolve(matrix[free][:, free], load[free])

    nodes = space.tabulate_dof_coordinates()
    parents = np.empty(len(nodes), dtype=np.int32)
    parents[space.dofmap.list] = (split.topology.original_cell_index // (dim + 1))[:, None]
    velocity.x.array[:] = u_h.eval(nodes, parents).ravel()

    def norm(expr):
        return np.sqrt(abs(fem.assemble_scalar(fem.form(expr**2 * ufl.dx))))

    assert norm(ufl.grad(z)) == pytest.approx(reported.divergence, rel=1e-9)
    assert norm(ufl.grad(z) - claimed) < 1e-10 * reported.divergence
    assert norm(ufl.div(velocity + z)) < 1e-8 * reported.divergence


@pytest.mark.parametrize(("dim", "pair", "spoiled"), CASES)
def test_partition_does_not_matter(dim, pair, spoiled):
    parallel, serial = (
        eqflux.estimate_error(*solved(comm, dim, pair, spoiled), nu=1.0)
        for comm in (MPI.COMM_WORLD, SELF)
    )
    assert parallel.guaranteed
    assert parallel.bound == pytest.approx(serial.bound, rel=1e-7)


def test_a_divergence_free_velocity_needs_none():
    msh = eqflux.barycentric_refine(shuffled_mesh(MPI.COMM_WORLD, 2, 3))
    f = smooth_flow(msh, 1.0).f
    estimate = eqflux.estimate_error(*eqflux.solve_stokes(msh, f, nu=1, pair="SV"), f, nu=1)
    assert (estimate.terms.divergence, estimate.guaranteed) == (0.0, True)
