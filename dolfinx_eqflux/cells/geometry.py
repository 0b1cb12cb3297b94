"""The check of the mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from dolfinx_eqflux.cells.simplices import adjugates
from dolfinx_eqflux.checks import require
from dolfinx_eqflux.compat import geometry_dofmap

__all__ = ["check_mesh"]


def check_mesh(msh: mesh.Mesh) -> None:
    """Accept only straight, non-degenerate triangles or tetrahedra in double precision."""
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(f"msh must be a DOLFINx mesh, not a {type(msh).__name__}.")
    dim, cell = msh.topology.dim, msh.topology.cell_name()
    if cell not in ("triangle", "tetrahedron"):
        raise NotImplementedError(f"The mesh has {cell} cells; use triangles or tetrahedra.")
    if msh.geometry.dim != dim:
        raise NotImplementedError(
            f"The mesh is a manifold, of dimension {dim} in {msh.geometry.dim}; "
            f"create it with gdim={dim}."
        )
    if msh.geometry.x.dtype != np.float64:
        raise TypeError("The mesh is in single precision; create it with dtype=float64.")
    nodes = msh.geometry.x[:, :dim][geometry_dofmap(msh)]
    require(msh.comm, np.isfinite(nodes).all(), "The mesh's coordinates are not finite; mend them.")
    edges = nodes[:, 1 : dim + 1] - nodes[:, :1]
    sizes = np.abs(edges).max(axis=(1, 2))
    require(
        msh.comm,
        (np.abs(adjugates(edges)[1]) > 1e-14 * sizes**dim).all(),
        "The mesh has a cell of zero volume; remove it or mesh again.",
    )
    if nodes.shape[1] > dim + 1:
        reference = msh.ufl_domain().ufl_coordinate_element().basix_element.points
        bulge = np.abs(nodes - nodes[:, :1] - reference @ edges).max(axis=(1, 2))
        curved = bulge > 1e-12 * sizes + 1e-14 * np.abs(nodes).max(axis=(1, 2))
        if msh.comm.allreduce(bool(curved.any()), op=MPI.LOR):
            raise NotImplementedError("The mesh has curved cells; use a first-order geometry.")
