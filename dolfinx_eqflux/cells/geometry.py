"""The check of the mesh."""

import basix
import numpy as np
from dolfinx import mesh

from dolfinx_eqflux.cells.folds import adjugates, orientations
from dolfinx_eqflux.cells.maps import CellMaps, coordinate_element
from dolfinx_eqflux.checks import require, worst_place
from dolfinx_eqflux.compat import geometry_dofmap

__all__ = ["SIMPLICES", "check_mesh"]

SIMPLICES = ("triangle", "tetrahedron")
_BOXES = ("quadrilateral", "hexahedron")


def check_mesh(msh: mesh.Mesh) -> None:
    """Accept only cells of the four shapes whose maps are proved regular, in double precision."""
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(f"msh must be a DOLFINx mesh, not a {type(msh).__name__}.")
    dim = msh.topology.dim
    names = [kind.name for kind in msh.topology.entity_types[dim]]
    if len(names) > 1 or names[0] not in SIMPLICES + _BOXES:
        raise NotImplementedError(
            f"The mesh has {' and '.join(names)} cells; use one kind out of triangles, "
            "quadrilaterals, tetrahedra and hexahedra."
        )
    if msh.geometry.dim != dim:
        raise NotImplementedError(
            f"The mesh is a manifold, of dimension {dim} in {msh.geometry.dim}; "
            f"create it with gdim={dim}."
        )
    if msh.geometry.x.dtype != np.float64:
        raise TypeError("The mesh is in single precision; create it with dtype=float64.")
    element = coordinate_element(msh)
    if not element.interpolation_is_identity or element.polyset_type != basix.PolysetType.standard:
        raise NotImplementedError("The mesh's geometry is not a Lagrange element; use one.")
    nodes = msh.geometry.x[:, :dim][geometry_dofmap(msh)]
    require(msh.comm, np.isfinite(nodes).all(), "The mesh's coordinates are not finite; mend them.")
    if nodes.shape[1] > dim + 1:
        maps = CellMaps(msh)
        bent, nodes = maps.nodes[maps.bent], maps.nodes[~maps.bent]
        folded, place = worst_place(msh.comm, orientations(element, bent) == 0, bent.mean(axis=1))
        if folded:
            raise ValueError(
                f"The mesh is folded: the Jacobian vanishes or changes sign in the cell near "
                f"{place}. Mend that cell's nodes, or mesh again with smaller cells there."
            )
    axes = np.flatnonzero(basix.geometry(msh.basix_cell()).sum(axis=1) == 1)
    edges = nodes[:, axes] - nodes[:, :1]
    sizes = np.abs(edges).max(axis=(1, 2))
    require(
        msh.comm,
        (np.abs(adjugates(edges)[1]) > 1e-14 * sizes**dim).all(),
        "The mesh has a cell of zero volume; remove it or mesh again.",
    )
