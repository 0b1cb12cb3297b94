"""All that differs between the versions of DOLFINx, UFL and petsc4py.

Importing this module refuses an installation on which the package cannot run.
"""

import re
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl
from dolfinx import common, fem, mesh

__all__ = [
    "bc_space",
    "cell_name",
    "cell_partitioner",
    "geometric_dimension",
    "geometry_dofmap",
    "set_entries",
    "sharing_ranks",
]

_TAG = 7412


def _checked_version() -> tuple[int, ...]:
    version = tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2]))
    if version < (0, 10):
        raise ImportError(
            f"dolfinx_eqflux needs DOLFINx 0.10 or later, but this is DOLFINx "
            f"{dolfinx.__version__}; install DOLFINx 0.11."
        )
    if not dolfinx.has_petsc4py:
        raise ImportError("dolfinx_eqflux needs PETSc; install a DOLFINx built with petsc4py.")
    from petsc4py import PETSc

    for scalar in map(np.dtype, (PETSc.ScalarType, dolfinx.default_scalar_type)):
        if scalar != np.float64:
            kind = "complex" if scalar.kind == "c" else "single-precision"
            raise ImportError(
                f"dolfinx_eqflux needs real, double-precision PETSc, but this is a {kind} build "
                f"({scalar}). Switch to the real one; in DOLFINx's Docker images, run "
                "'source dolfinx-real-mode'."
            )
    return version


_VERSION = _checked_version()


def geometry_dofmap(msh: mesh.Mesh) -> np.ndarray:
    """The nodes of each cell: (local cells, nodes). DOLFINx 0.10 has no ``dofmaps``."""
    geometry = msh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def cell_name(cell: ufl.Cell) -> str:
    """The name of a UFL cell."""
    return _value(cell.cellname)


def geometric_dimension(domain: ufl.Mesh) -> int:
    """The number of a UFL mesh's coordinates."""
    return _value(domain.geometric_dimension)


def cell_partitioner(ghost_mode: mesh.GhostMode) -> Any:
    """The default partitioner. Since DOLFINx 0.11 it must know that a facet has two cells."""
    return mesh.create_cell_partitioner(ghost_mode, *([2] if _VERSION >= (0, 11) else []))


def sharing_ranks(index_map: common.IndexMap) -> tuple[np.ndarray, np.ndarray]:
    """The other ranks that hold each index, as data and offsets. Collective.

    After 0.11, DOLFINx returns the two arrays in place of an adjacency list.
    """
    sharers = index_map.index_to_dest_ranks(_TAG)
    return sharers if isinstance(sharers, tuple) else (sharers.array, sharers.offsets)


def bc_space(bc: fem.DirichletBC) -> Any:
    """The C++ space of a condition. After 0.11, DOLFINx gives the Python wrapper."""
    space = bc.function_space
    return space._cpp_object if isinstance(space, fem.FunctionSpace) else space


def set_entries(matrix: Any, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    """Fill a new PETSc matrix, adding up repeats. petsc4py has the COO calls since 3.23.5."""
    if hasattr(matrix, "setPreallocationCOO"):
        matrix.setPreallocationCOO(rows, columns)
        matrix.setValuesCOO(values)
        return
    matrix.setUp()
    if len(values):
        matrix.setValuesRCV(rows[:, None], columns[:, None], values[:, None], addv=True)
    matrix.assemble()


def _value(attribute: Any) -> Any:
    """Some of UFL's properties are methods in the version that goes with DOLFINx 0.10."""
    return attribute() if callable(attribute) else attribute
