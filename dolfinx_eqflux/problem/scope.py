"""Which combinations of a problem and a method the theorem covers."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_eqflux.cells.sampling import polynomial_degree
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.conditions import Slip
from dolfinx_eqflux.problem.equation import Equation
from dolfinx_eqflux.problem.placement import GUESSED
from dolfinx_eqflux.settings import Settings

__all__ = [
    "check_scope",
    "check_two_sided",
    "judge_guessed_slip",
    "judge_nonlinearity",
    "judge_prestress",
]


def check_scope(
    settings: Settings, equation: Equation, boundary: Boundary, projected: bool, broken: bool
) -> None:
    """Refuse by name what the paper's own designs do not cover."""
    beyond = equation.extensions + ["curved cells"] * boundary.cells.has_curved
    beyond += ["quadrilaterals or hexahedra"] * projected
    if settings.inf_sup is not None and (names := beyond + ["a discontinuous u_h"] * broken):
        raise NotImplementedError(f"inf_sup does not cover {names[0]}; leave it out.")
    if settings.method == "classical" and boundary.parallels.exists:
        beyond.append("Pressure with parallel=True")
    if settings.method in ("mcs", "classical") and beyond:
        raise NotImplementedError(
            f'method="{settings.method}" does not cover {beyond[0]}; use "local" or "global".'
        )


def check_two_sided(settings: Settings) -> None:
    """Refuse a lower bound or a quantity where the method builds no pair."""
    if settings.inf_sup is not None or settings.method == "classical":
        name = "inf_sup" if settings.inf_sup is not None else 'method="classical"'
        raise NotImplementedError(f"{name} gives no lower bound and no quantities; leave it out.")


def judge_guessed_slip(boundary: Boundary) -> list[Finding]:
    """A lower bound and an interval are of first order in the wall data, so no guess will do."""
    parts = [
        p
        for p in boundary.reading.conditions
        if p.origin == GUESSED and isinstance(p.condition, Slip)
    ]
    if not boundary.cells.msh.comm.allreduce(sum(int(part.mask.sum()) for part in parts)):
        return []
    note = (
        "Free slip was inferred from the solution, but a wall that moves with the fluid looks the "
        "same. For a guaranteed lower bound or interval, state it with boundary=[Slip(facets)]."
    )
    return [Finding(note, Assumption.STATED)]


def judge_nonlinearity(equation: Equation, u_h: fem.Function, p_h: fem.Function) -> list[Finding]:
    """Whether a coefficient is a function of the solution. Collective."""

    def is_solution(field: fem.Function) -> bool:
        # The parts of a mixed function share its array, and so does a temperature among them.
        space = field.function_space
        return any(
            np.shares_memory(field.x.array, part.x.array) and space.contains(part.function_space)
            for part in (u_h, p_h)
        )

    findings, comm = [], u_h.function_space.mesh.comm
    for name, coefficient in (("nu", equation.viscosity), ("alpha", equation.reaction)):
        fields = ufl.algorithms.extract_coefficients(coefficient.given) if coefficient else []
        if comm.allreduce(any(map(is_solution, fields)), op=MPI.LOR):
            note = (
                f"{name} depends on the solution. The number bounds the distance to the flow with "
                f"{name} frozen as it is, and only estimates the error of the nonlinear problem."
            )
            findings.append(Finding(note, Assumption.LINEAR))
    return findings


def judge_prestress(prestress: ufl.core.expr.Expr | None, settings: Settings) -> list[Finding]:
    """Whether a load (τ, ∇v) is one that the stress term can measure."""
    if prestress is None:
        return []
    if settings.method in ("mcs", "classical"):
        raise NotImplementedError(
            f'method="{settings.method}" does not cover a load on grad(v); use "local" or "global".'
        )
    if polynomial_degree(prestress) is not None:
        return []
    note = (
        "The load on grad(v) is no polynomial on each cell, so its quadrature is not proven. "
        "Interpolate it into a DG Function."
    )
    return [Finding(note, Assumption.RESOLVED)]
