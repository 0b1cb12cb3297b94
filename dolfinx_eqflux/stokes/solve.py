"""The Stokes solver."""

from collections.abc import Sequence

from dolfinx import fem, mesh

from dolfinx_eqflux.cells.geometry import check_mesh
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.checks import check_count
from dolfinx_eqflux.data_types import PetscOptions, ScalarData, VectorData
from dolfinx_eqflux.petsc import Solvers
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.conditions import Condition
from dolfinx_eqflux.problem.equation import create_equation
from dolfinx_eqflux.problem.fields import as_vector
from dolfinx_eqflux.problem.load import project_load
from dolfinx_eqflux.problem.motions import balance_load
from dolfinx_eqflux.problem.walls import WallValues
from dolfinx_eqflux.runtime import phase, public_call
from dolfinx_eqflux.stokes.pairs import create_pair
from dolfinx_eqflux.stokes.source import on_source
from dolfinx_eqflux.stokes.system import StokesSystem

__all__ = ["solve_stokes"]


@public_call
def solve_stokes(
    msh: mesh.Mesh,
    f: VectorData,
    *,
    nu: ScalarData,
    pair: str,
    symmetric: bool = False,
    alpha: ScalarData | None = None,
    boundary: Sequence[Condition] | None = None,
    quadrature_degree: int | None = None,
    petsc_options: PetscOptions | None = None,
) -> tuple[fem.Function, fem.Function]:
    """Solve -div(nu Du) + alpha u + ∇p = f, div u = 0. Collective.

    Args:
        msh: A mesh of triangles or tetrahedra, in any number of pieces.
        f: A UFL expression, ``Function``, ``Constant``, tuple of numbers, or ``None`` for zero.
        nu: The viscosity: a positive number, or a scalar ``Function`` or UFL expression.
        pair: ``"SV"`` (on a barycentric mesh), ``"P20"``, ``"P31"`` (both 2D), ``"P2B"``,
            ``"BDM"`` (in H(div), with interior penalty), or ``"TH"``. The last is the only one
            that is not pressure-robust, and the only one for curved cells.
        symmetric: Whether Du is ∇u + ∇uᵀ, and not ∇u.
        alpha: A drag that is nowhere negative, in the forms of ``nu``.
        boundary: The conditions; facets that none names are no-slip.
        quadrature_degree: For ``f``; by default exact for polynomials and generous otherwise.
        petsc_options: Options on top of a direct solve, or on large meshes of GMRES with a field
            split. ``pc_type`` chooses between them: ``"lu"`` or ``"fieldsplit"``.

    Returns:
        The velocity and the pressure. On each piece of the mesh, they are orthogonal in L² to the
        rigid motions and the constant that the conditions leave free.
    """
    with phase("check the problem"):
        check_mesh(msh)
        if (cell := msh.topology.cell_name()) not in ("triangle", "tetrahedron"):
            raise NotImplementedError(
                f"solve_stokes does not take {cell} cells; use triangles or tetrahedra, or solve "
                "with DOLFINx itself."
            )
        check_count("quadrature_degree", quadrature_degree, 1)
        solvers, force = Solvers(petsc_options), as_vector("f", f, msh)
        conditions = Boundary(Simplices(msh), boundary)
        cells = conditions.cells
        equation, chosen = create_equation(cells, nu, symmetric, alpha), create_pair(pair, cells)
        load = project_load(conditions, force, equation, chosen.order, quadrature_degree)
        load, walls = balance_load(conditions, equation, load)[0], None
        if conditions.velocity.pieces:
            walls = WallValues(conditions, load.force, 0.0, quadrature_degree)
    with phase("set up the Stokes problem"):
        system = StokesSystem(conditions, equation, solvers, chosen)
    with phase("solve the Stokes problem"), system:
        u_h, p_h = system.solve(load, walls)
    return on_source(cells, u_h), on_source(cells, p_h)
