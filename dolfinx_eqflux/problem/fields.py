"""Checks of the mesh, the viscosity, the force and the solution."""

import numbers
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_eqflux.problem.sampling import is_polynomial
from dolfinx_eqflux.problem.simplices import adjugates

__all__ = [
    "as_vector",
    "as_viscosity",
    "check_choice",
    "check_count",
    "check_mesh",
    "check_solution",
    "require",
    "worst_place",
]


def require(comm: MPI.Comm, holds: bool | np.bool_, message: str) -> None:
    """Raise a ``ValueError`` on every rank unless the condition holds on all of them."""
    if not comm.allreduce(bool(holds), op=MPI.LAND):
        raise ValueError(message)


def worst_place(comm: MPI.Comm, scores: np.ndarray, points: np.ndarray) -> tuple[float, str]:
    """The highest score on any rank, and its point (..., d) in words."""
    worst = (0.0, "")
    if scores.size:
        point = points[np.unravel_index(scores.argmax(), scores.shape)]
        worst = (float(scores.max()), "(" + ", ".join(f"{x:.6g}" for x in point) + ")")
    return comm.allreduce(worst, op=MPI.MAX)


def check_choice(name: str, value: Any, valid: tuple[str, ...]) -> None:
    """Check an argument that names one of several things."""
    if value not in valid:
        raise ValueError(f"Unknown {name} {value!r}; use one of {', '.join(map(repr, valid))}.")


def check_count(name: str, value: Any, least: int) -> None:
    """Check an optional integer argument."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer or None, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def as_viscosity(nu: Any) -> float:
    """The value of a positive number or scalar ``Constant``."""
    value = nu.value if isinstance(nu, fem.Constant) else nu
    if isinstance(value, ufl.core.expr.Expr):
        raise NotImplementedError(
            "nu must be a number or a Constant: a varying viscosity is not supported."
        )
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"nu must be a real number or a scalar Constant, not {value!r}.")
    if not np.isfinite(value):
        raise ValueError("nu is not finite; pass a positive viscosity.")
    if value <= 0:
        raise ValueError(f"nu must be positive, not {value}.")
    return float(value)


def as_vector(name: str, value: Any, msh: mesh.Mesh, on_facets: bool = False) -> ufl.core.expr.Expr:
    """A force or boundary data as a UFL vector on ``msh``."""
    dim = msh.geometry.dim
    if value is None:
        value = np.zeros(dim)
    if isinstance(value, tuple | list | np.ndarray):
        if any(isinstance(entry, ufl.core.expr.Expr) for entry in value):
            value = ufl.as_vector(list(value))
        elif np.asarray(value).dtype.kind in "iuf":
            value = fem.Constant(msh, np.array(value, dtype=np.float64))
    if not isinstance(value, ufl.core.expr.Expr):
        raise TypeError(
            f"{name} must be a UFL expression, Function, Constant, tuple of real numbers or None, "
            f"not a {type(value).__name__}. Write a Python callable with ufl.SpatialCoordinate, "
            "or interpolate it into a Function."
        )
    if value.ufl_shape != (dim,):
        raise ValueError(f"{name} has shape {value.ufl_shape}; pass a vector of shape ({dim},).")
    if isinstance(value, ufl.classes.Zero):
        return fem.Constant(msh, np.zeros(dim))
    if ufl.algorithms.extract_arguments(value):
        raise ValueError(f"{name} holds a test or trial function; pass the data alone.")
    if any(domain != msh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
        raise ValueError(f"{name} is defined on a different mesh; build it on the solution's mesh.")
    for part in ufl.algorithms.analysis.extract_type(value, ufl.classes.GeometricFacetQuantity):
        if not (on_facets and isinstance(part, ufl.classes.FacetNormal)):
            raise ValueError(f"{name} holds a {type(part).__name__}; write it without one.")
    for function in ufl.algorithms.extract_coefficients(value):
        _check_values(name, function)
    for constant in ufl.algorithms.analysis.extract_constants(value):
        finite = np.isfinite(constant.value).all()
        require(msh.comm, finite, f"{name} is not finite; check its values.")
    if ufl.algorithms.analysis.extract_type(value, ufl.classes.Variable):
        # A variable's serial number enters FFCx's cache key, so each new mesh would compile.
        plain = ufl.algorithms.strip_variables(ufl.algorithms.expand_derivatives(value))
        return as_vector(name, plain, msh, on_facets)
    return value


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
    nodes = msh.geometry.x[:, :dim][msh.geometry.dofmaps[0]]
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


def _is_continuous(element: ufl.AbstractFiniteElement) -> bool:
    """Whether an element is H¹-conforming."""
    if element.sub_elements:
        return all(map(_is_continuous, element.sub_elements))
    return element.sobolev_space == ufl.H1 and not element.discontinuous


def check_solution(u_h: Any, p_h: Any) -> None:
    """Accept only a continuous velocity and a scalar pressure on one supported mesh."""
    for name, field in (("u_h", u_h), ("p_h", p_h)):
        if not isinstance(field, fem.Function):
            raise TypeError(
                f"{name} must be a Function, not a {type(field).__name__}. "
                "For a mixed solution w, pass the parts of w.split()."
            )
    msh = u_h.function_space.mesh
    if p_h.function_space.mesh.ufl_domain() != msh.ufl_domain():
        raise ValueError("u_h and p_h are on different meshes; pass the fields of one solve.")
    check_mesh(msh)
    if u_h.ufl_shape != (msh.geometry.dim,) or p_h.ufl_shape != ():
        raise ValueError(
            f"u_h must be a vector of shape ({msh.geometry.dim},) and p_h a scalar, but their "
            f"shapes are {u_h.ufl_shape} and {p_h.ufl_shape}. Are they swapped?"
        )
    if not _is_continuous(u_h.ufl_element()):
        raise NotImplementedError(
            "u_h is in a discontinuous space; pass a continuous (H1-conforming) velocity."
        )
    if not is_polynomial(u_h.ufl_element()):
        raise NotImplementedError(
            "u_h is in a macro element; interpolate it into a Lagrange space on the refined mesh."
        )
    _check_values("u_h", u_h)
    _check_values("p_h", p_h)


def _check_values(name: str, function: fem.Function) -> None:
    values, space = function.x.array, function.function_space
    if values.dtype != np.float64:
        raise TypeError(
            f"{name} has dtype {values.dtype}: complex and single-precision fields are not "
            "supported. Use float64."
        )
    # The parts of a mixed function share one array, so look at this part's entries alone.
    finite = np.isfinite(values).reshape(-1, space.dofmap.bs).all(axis=1)[space.dofmap.list]
    require(space.mesh.comm, finite.all(), f"{name} is not finite; check what computed it.")
