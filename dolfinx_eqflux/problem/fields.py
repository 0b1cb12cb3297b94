"""Checks of the data and of the solution."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_eqflux.cells.geometry import check_mesh
from dolfinx_eqflux.cells.sampling import is_polynomial, zero_like
from dolfinx_eqflux.checks import require

__all__ = ["as_vector", "check_solution", "checked_expression", "is_continuous"]


def as_vector(name: str, value: Any, msh: mesh.Mesh, on_facets: bool = False) -> ufl.core.expr.Expr:
    """A force or boundary data as a UFL vector on ``msh``."""
    dim = msh.geometry.dim
    if value is None:
        value = np.zeros(dim)
    if isinstance(value, tuple | list | np.ndarray):
        if any(isinstance(entry, ufl.core.expr.Expr) for entry in value):
            value = ufl.as_vector([a.item() if isinstance(a, np.ndarray) else a for a in value])
        elif np.asarray(value).dtype.kind in "iuf":
            value = fem.Constant(msh, np.array(value, dtype=np.float64))
        else:
            raise TypeError(f"{name} must hold real numbers or UFL expressions, not {value!r}.")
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
    return checked_expression(name, value, msh, on_facets)


def checked_expression(
    name: str, value: ufl.core.expr.Expr, msh: mesh.Mesh, on_facets: bool = False
) -> ufl.core.expr.Expr:
    """An expression of finite, real data on ``msh``. Collective."""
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
        _check_type(name, constant.value)
        finite = np.isfinite(constant.value).all()
        require(msh.comm, finite, f"{name} is not finite; check its values.")
    for literal in ufl.algorithms.analysis.extract_type(value, ufl.classes.ScalarValue):
        _check_type(name, np.array(literal.value() + 0.0))
        if np.isnan(literal.value()):
            raise ValueError(f"{name} is not finite; check its values.")
    if ufl.algorithms.analysis.extract_type(value, ufl.classes.Variable):
        # A variable's serial number enters FFCx's cache key, so each new mesh would compile.
        plain = ufl.algorithms.strip_variables(ufl.algorithms.expand_derivatives(value))
        return plain + zero_like(plain, msh) if isinstance(plain, ufl.classes.Zero) else plain
    return value


def is_continuous(element: ufl.AbstractFiniteElement) -> bool:
    """Whether an element is H¹-conforming."""
    if element.sub_elements:
        return all(map(is_continuous, element.sub_elements))
    return element.sobolev_space == ufl.H1 and not element.discontinuous


def check_solution(u_h: Any, p_h: Any) -> None:
    """Accept only a velocity and a scalar pressure on one supported mesh."""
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
        if u_h.ufl_shape == () and p_h.ufl_shape == (msh.geometry.dim,):
            raise ValueError(
                "u_h is a scalar and p_h a vector, so they are swapped. If the pressure comes "
                "first in your mixed space, swap the two: pass w.sub(1), w.sub(0)."
            )
        raise ValueError(
            f"u_h must be a vector of shape ({msh.geometry.dim},) and p_h a scalar, but their "
            f"shapes are {u_h.ufl_shape} and {p_h.ufl_shape}. For a mixed "
            "solution w, pass the parts of w.split()."
        )
    if not is_polynomial(u_h.ufl_element()):
        raise NotImplementedError(
            "u_h is in a macro element; interpolate it into a Lagrange space on the refined mesh."
        )
    _check_values("u_h", u_h)
    _check_values("p_h", p_h)


def _check_type(name: str, values: np.ndarray) -> None:
    if values.dtype != np.float64:
        raise TypeError(
            f"{name} has dtype {values.dtype}: complex and single-precision fields are not "
            "supported. Use float64."
        )


def _check_values(name: str, function: fem.Function) -> None:
    values, space = function.x.array, function.function_space
    _check_type(name, values)
    if function.ufl_element().is_quadrature:
        raise NotImplementedError(
            f"{name} holds a function in a quadrature element, which has no values between its "
            "points; project it into a DG space."
        )
    # The parts of a mixed function share one array, so look at this part's entries alone.
    finite = np.isfinite(values).reshape(-1, space.dofmap.bs).all(axis=1)[space.dofmap.list]
    require(space.mesh.comm, finite.all(), f"{name} is not finite; check what computed it.")
