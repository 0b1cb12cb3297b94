"""The global correction that makes patch problems solvable when u_h is no Galerkin solution."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_eqflux.elements.polynomials import normals
from dolfinx_eqflux.patches.topology import Patches
from dolfinx_eqflux.petsc import linear_solver
from dolfinx_eqflux.problem.simplices import Simplices, adjugates

__all__ = ["balance", "imbalance"]

_OPTIONS = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-11, "ksp_max_it": 2000}


def imbalance(cells: Simplices, patches: Patches, defects: np.ndarray) -> float:
    """An upper estimate of the H⁻¹ norm of the functional with values ``defects`` on the hats.

    It is the L² norm of the functional's lumped density, times the extent of the domain.
    """
    comm, dim = patches.comm, cells.dim
    volumes = np.repeat(cells.determinants[:, None], dim + 1, axis=1) / (dim * (dim - 1))
    density = defects / np.sqrt(patches.gather(volumes / (dim + 1)))[:, None]
    extremes = np.concatenate([cells.coordinates, -cells.coordinates], axis=2).reshape(-1, 2 * dim)
    box = extremes.max(axis=0, initial=-np.inf)
    comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
    extent = (box[:dim] + box[dim:]).max()
    return float(extent * np.sqrt(comm.allreduce(float(np.vdot(density, density)))))


def balance(
    cells: Simplices,
    patches: Patches,
    defects: np.ndarray,
    fixed: np.ndarray,
    petsc_options: dict[str, Any] | None,
) -> np.ndarray:
    """Solve (∇w, ∇φ_V) = defects[V] for a continuous P1 field w.

    Args:
        cells: The owned cells.
        patches: Their patches, one for each owned vertex.
        defects: (patches, components).
        fixed: (patches,), the vertices where w = 0 instead.
        petsc_options: Options on top of CG with GAMG.

    Returns:
        ∇w on the owned cells: (n, components, d).
    """
    comm, dim = patches.comm, cells.dim
    adjugate, signed = adjugates(patches.jacobians)
    slopes = -normals(dim) @ adjugate / signed[:, None, None]
    volumes = np.abs(signed) / (dim * (dim - 1))
    entries = (slopes @ slopes.mT * volumes[:, None, None])[patches.cells, patches.corners]

    vertex_map = cells.msh.topology.index_map(0)
    rows = np.broadcast_to(patches.member_patches[:, None], entries.shape)
    columns = patches.vertices[patches.cells]
    held = patches.halo.forward(patches.spread(fixed.astype(float)))[patches.cells] > 0
    keep = ~(held | fixed[rows]) | (columns == rows + vertex_map.local_range[0])
    local = scipy.sparse.csr_array(
        (entries[keep], (rows[keep], columns[keep])), (len(fixed), vertex_map.size_global)
    )
    w = np.zeros_like(defects)
    csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
    matrix = PETSc.Mat().createAIJ([local.shape] * 2, csr=csr, comm=comm)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    with linear_solver(matrix, "the correction of u_h", _OPTIONS, petsc_options) as solve:
        for component in range(defects.shape[1]):
            w[:, component] = solve(defects[:, component] * ~fixed) * ~fixed
    return patches.spread(w).mT @ slopes[: patches.num_owned]
