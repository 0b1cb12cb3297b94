"""The split of a force into summands by what may be assumed of them.

UFL differentiates branch by branch and cell by cell, so the symbolic curl misses every jump. Only
summands that are known to have none may use it alone. Whatever is in doubt counts as rough.
"""

from enum import IntEnum

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.problem.fields import is_continuous
from dolfinx_eqflux.problem.problem import Problem
from dolfinx_eqflux.problem.sampling import polynomial_degree, sample

__all__ = ["Smoothness", "split_force"]

Expr = ufl.core.expr.Expr
_UFL = ufl.classes
_ALWAYS_SMOOTH = (
    *(_UFL.ConstantValue, _UFL.Constant, _UFL.SpatialCoordinate, _UFL.MultiIndex, _UFL.Label),
    *(_UFL.Sum, _UFL.Product, _UFL.Indexed, _UFL.IndexSum, _UFL.ListTensor, _UFL.ComponentTensor),
    *(_UFL.Variable, _UFL.Conj, _UFL.Exp, _UFL.Sin, _UFL.Cos, _UFL.Atan, _UFL.Erf),
    *(_UFL.Sinh, _UFL.Cosh, _UFL.Tanh),
)


class Smoothness(IntEnum):
    """In H¹ on the domain; a polynomial on each cell; or anything else."""

    SMOOTH = 0
    PIECEWISE = 1
    ROUGH = 2


def split_force(problem: Problem) -> dict[Smoothness, Expr]:
    """Vectors that sum to f, for those kinds that occur. Collective."""
    f, splitter = expand_derivatives(problem.f), _Splitter(problem)
    if splitter.is_smooth(f):
        return {Smoothness.SMOOTH: f}
    parts: dict[Smoothness, list[Expr]] = {}
    for i in range(len(f)):
        for smooth, summand in splitter.summands(expand_indices(f[i])):
            kind = Smoothness.SMOOTH if smooth else Smoothness.PIECEWISE
            if not smooth and polynomial_degree(summand) is None:
                kind = Smoothness.ROUGH
            parts.setdefault(kind, [ufl.zero()] * len(f))[i] += summand
    return {kind: ufl.as_vector(parts[kind]) for kind in sorted(parts)}


class _Splitter:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._clear: dict[Expr, bool] = {}

    def is_smooth(self, expr: Expr) -> bool:
        return _is_uniform(expr) or all(map(self._keeps_smooth, unique_pre_traversal(expr)))

    def summands(self, expr: Expr) -> list[tuple[bool, Expr]]:
        """Multiply a scalar out as far as it is not smooth: (whether smooth, summand)."""
        if self.is_smooth(expr):
            return [(True, expr)]
        if isinstance(expr, _UFL.Sum):
            return [part for operand in expr.ufl_operands for part in self.summands(operand)]
        if isinstance(expr, _UFL.Product | _UFL.Division):
            left, right = expr.ufl_operands
            if isinstance(expr, _UFL.Division):
                if self.is_smooth(1 / right):
                    return [(smooth, part / right) for smooth, part in self.summands(left)]
            elif self.is_smooth(left):
                return [(smooth, left * part) for smooth, part in self.summands(right)]
            elif self.is_smooth(right):
                return [(smooth, part * right) for smooth, part in self.summands(left)]
        return [(False, expr)]

    def _keeps_smooth(self, node: Expr) -> bool:
        if isinstance(node, _ALWAYS_SMOOTH):
            return True
        if isinstance(node, _UFL.Coefficient):
            return is_continuous(node.ufl_element())
        if isinstance(node, _UFL.Power):
            base, exponent = node.ufl_operands
            natural = isinstance(exponent, _UFL.ScalarValue) and float(exponent) in range(1000)
            return natural or self._avoids_zero(base)
        if isinstance(node, _UFL.Division | _UFL.Sqrt | _UFL.Ln):
            return self._avoids_zero(node.ufl_operands[-1])
        return _is_uniform(node)

    def _avoids_zero(self, expr: Expr) -> bool:
        """Whether, on every cell, a scalar is farther from zero than it varies."""
        if _is_uniform(expr):
            return True
        if expr.ufl_free_indices:
            return False
        if expr not in self._clear:
            problem, clear = self._problem, True
            for _, values in sample(expr, problem.msh, polynomials.lattice(problem.cells.dim, 4)):
                clear &= bool((np.abs(values).min(axis=1) > np.ptp(values, axis=1) / 4).all())
            self._clear[expr] = problem.comm.allreduce(clear, op=MPI.LAND)
        return self._clear[expr]


def _is_uniform(expr: Expr) -> bool:
    """Whether an expression is the same everywhere."""
    return all(
        isinstance(node, _UFL.ConstantValue | _UFL.Constant | _UFL.MultiIndex | _UFL.Label)
        for node in unique_pre_traversal(expr)
        if isinstance(node, _UFL.Terminal)
    )
