"""What the user is told of a reading: what was frozen, rescaled or taken as meant."""

import math

from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.problem.forms.algebra import Kind, Poly, leaves
from dolfinx_eqflux.problem.forms.flow import Flow

__all__ = ["of_data", "of_scale", "of_wind"]

_NAMES = {"nu": "viscosity", "alpha": "drag", "f": "force", "boundary": "traction"}


def of_scale(scale: float) -> list[Finding]:
    """A note if the forms were divided by a factor."""
    note = (
        f"The momentum equation was divided by {abs(scale):.6g}, the factor of its pressure. That "
        "does not change the bound, but stresses, quantities and any data that you pass are in "
        "the units of p_h."
    )
    return [] if math.isclose(abs(scale), 1.0) else [Finding(note)]


def of_wind(frozen: list[Poly], linearised: list[Poly]) -> list[Finding]:
    """A finding if convection was moved into the force."""
    remedy = "pass convection= with the density"
    if any(linearised):
        remedy = "pass the nonlinear residual as F == 0"
    note = (
        "The convection is frozen at u_h and moved into the force, so the number bounds the error "
        "against the Stokes flow for that force, and only estimates that for the equation. If the "
        f"wind is an earlier iterate of a Navier-Stokes solution, {remedy}."
    )
    return [Finding(note, Assumption.LINEAR)] if any(frozen) else []


def of_data(flow: Flow, argument: str, polys: list[Poly]) -> list[Finding]:
    """Findings on the data that were read for an argument of ``estimate_error``."""
    found, name = leaves(monomial for poly in polys for monomial in poly), _NAMES[argument]
    in_operator = argument in ("nu", "alpha")
    if any(s.kind is Kind.UNKNOWN or (in_operator and flow.is_iterate(s)) for s in found):
        note = (
            f"The {name} depends on a computed solution, and is frozen at it. The number bounds "
            f"the error against the flow with that {name}, and misses what the {name}'s own "
            f"error adds. Pass {argument}= to take it as given."
        )
        nonlinear = in_operator or flow.holds_flow(tuple(found))
        return [Finding(note, Assumption.LINEAR if nonlinear else Assumption.STATED)]
    note = (
        f"The {name} depends on the size of the cells, and is taken as part of the problem. If "
        f"some of it is artificial, pass {argument}= without that."
    )
    return [Finding(note)] if any(s.kind is Kind.GEOMETRY for s in found) else []
