"""The choice of the stress's order by the oscillation."""

from dolfinx_eqflux.problem.problem import Problem

__all__ = ["choose_order"]


def choose_order(problem: Problem) -> Problem:
    """The problem at the order that the stress should have. Collective."""
    return problem
