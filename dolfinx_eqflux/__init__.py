"""Guaranteed, pressure-robust bounds on the velocity error of Stokes solutions in DOLFINx."""

try:
    from mpi4py import MPI as _MPI  # noqa: F401

    import dolfinx as _dolfinx  # noqa: F401
except ImportError as error:
    raise ImportError(
        "dolfinx_eqflux needs DOLFINx 0.10 or later with real PETSc. On Linux x86-64, run "
        "pip install '.[wheels]' in the project's folder; or use DOLFINx from conda, Spack or "
        "Docker."
    ) from error

# This comes first, since it refuses the versions of DOLFINx and PETSc that do not work.
from dolfinx_eqflux import compat as _compat  # noqa: F401
from dolfinx_eqflux.adaptivity.barycentric import (
    barycentric_refine,
    barycentric_tags,
    macro_indicators,
)
from dolfinx_eqflux.adaptivity.marking import mark
from dolfinx_eqflux.adaptivity.refinement import refine
from dolfinx_eqflux.elements.stress import stress_element
from dolfinx_eqflux.equilibration.least_stress import least_stress
from dolfinx_eqflux.estimate import certify, estimate_error
from dolfinx_eqflux.problem.conditions import Dirichlet, Pressure, Slip, Traction
from dolfinx_eqflux.problem.quantities import Dissipation, FlowRate, Force, Integral, Torque
from dolfinx_eqflux.result import Enclosure, ErrorEstimate
from dolfinx_eqflux.stokes.solve import solve_stokes

__all__ = [
    "Dirichlet",
    "Dissipation",
    "Enclosure",
    "ErrorEstimate",
    "FlowRate",
    "Force",
    "Integral",
    "Pressure",
    "Slip",
    "Torque",
    "Traction",
    "barycentric_refine",
    "barycentric_tags",
    "certify",
    "estimate_error",
    "least_stress",
    "macro_indicators",
    "mark",
    "refine",
    "solve_stokes",
    "stress_element",
]
