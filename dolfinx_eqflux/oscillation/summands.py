"""Splits a force into smooth, piecewise smooth and rough summands."""

import itertools
from enum import IntEnum
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from dolfinx_eqflux.cells.sampling import (
    UNIFORM,
    Sampler,
    cellwise_constants,
    is_polynomial,
)
from dolfinx_eqflux.elements.polynomials import lattice, legendre, quadrature
from dolfinx_eqflux.private import with_operands
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["Regularity", "split_force"]

_LINEAR = (classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.Conj, classes.Real)
_ALGEBRA = (*_LINEAR, classes.Sum, classes.Product, classes.ListTensor, classes.Variable)
_WAVES = (classes.Sin, classes.Cos, classes.Exp, classes.Sinh, classes.Cosh)
_REGULAR = (*_WAVES, classes.Erf, classes.Tanh, classes.Atan)
# The most by which a function may leave its cell-wise polynomial fit, as a share of its size.
_MISFIT = 0.1
_MODERATE = 14


class Regularity(IntEnum):
    """Smooth on the domain, smooth on each closed cell, or only square integrable."""

    SMOOTH = 0
    PIECEWISE = 1
    ROUGH = 2


def split_force(problem: Problem) -> dict[Regularity, Expr]:
    """Summands that add up to f; a kind that does not occur is left out. Collective."""
    if _is_plainly_smooth(problem):
        return {Regularity.SMOOTH: problem.f}
    force = apply_derivatives(apply_algebra_lowering(problem.f))
    nodes = list(unique_post_traversal(force))
    constant = cellwise_constants(force)
    rough = _rough_nodes(problem, [node for node in nodes if node not in constant])
    kinds: dict[Expr, Regularity] = {}
    parts: dict[Expr, dict[Regularity, Expr]] = {}
    for node in nodes:
        if node in rough:
            kinds[node] = Regularity.ROUGH
        elif node.ufl_operands:
            kinds[node] = max(kinds[operand] for operand in node.ufl_operands)
        elif isinstance(node, (*UNIFORM, classes.SpatialCoordinate)):
            kinds[node] = Regularity.SMOOTH
        else:
            kinds[node] = Regularity.PIECEWISE
        whole = node in rough or kinds[node] == Regularity.SMOOTH
        parts[node] = {kinds[node]: node} if whole else _distribute(node, kinds, parts)
    return {kind: part for kind, part in parts[force].items() if not isinstance(part, classes.Zero)}


def _is_plainly_smooth(problem: Problem) -> bool:
    """Whether f holds only polynomials of x and resolved waves; that spares UFL's slow algebra."""
    plain = (*UNIFORM, classes.SpatialCoordinate)
    if not all(isinstance(node, plain) for node in traverse_unique_terminals(problem.f)):
        return False
    sampler = Sampler(problem.f, problem.cells)
    tape, waves = sampler.tape, {kind.__name__.lower() for kind in _WAVES}
    kinds = {
        node.kind
        for i in tape.needed(sampler.outputs.ravel().tolist())
        if np.isinf(tape.degrees[i])
        if (node := tape.nodes[i]).kind != "division" or tape.degrees[node.operands[1]]
    }
    steep = problem.comm.allreduce(int((problem.load.in_cells.degrees > _MODERATE).sum()))
    return not kinds or (kinds <= {"sum", "product", *waves} and not steep)


def _distribute(
    node: Expr, kinds: dict[Expr, Regularity], parts: dict[Expr, dict[Regularity, Expr]]
) -> dict[Regularity, Expr]:
    """The summands of a node, from those of its operands."""
    operands, rebuild = node.ufl_operands, partial(with_operands, node)
    if isinstance(node, classes.Sum):
        terms = [term for operand in operands for term in parts[operand].items()]
    elif isinstance(node, classes.Variable):
        terms = list(parts[operands[0]].items())
    elif isinstance(node, classes.Product):
        left, right = (parts[operand].items() for operand in operands)
        terms = [(max(i, j), rebuild(a, b)) for i, a in left for j, b in right]
    elif isinstance(node, (*_LINEAR, classes.Division)):
        other = max((kinds[operand] for operand in operands[1:]), default=Regularity.SMOOTH)
        terms = [(max(i, other), rebuild(a, *operands[1:])) for i, a in parts[operands[0]].items()]
    elif isinstance(node, classes.ListTensor):
        first = operands[0]
        zero = classes.Zero(first.ufl_shape, first.ufl_free_indices, first.ufl_index_dimensions)
        present = sorted({kind for operand in operands for kind in parts[operand]})
        terms = [(i, rebuild(*(parts[a].get(i, zero) for a in operands))) for i in present]
    else:
        terms = [(kinds[node], node)]
    result: dict[Regularity, Expr] = {}
    for kind, term in terms:
        result[kind] = classes.Sum(result[kind], term) if kind in result else term
    return result


def _rough_nodes(problem: Problem, nodes: list[Expr]) -> set[Expr]:
    """The nodes that may break smoothness inside a cell. Whatever is unknown does."""
    rough, suspects = set(), []
    # A logistic function is judged as a whole, since its exponential is steep where it is flat.
    exponentials = set(map(_logistic_exponential, nodes))
    for node in (node for node in nodes if node not in exponentials):
        if _logistic_exponential(node) is not None:
            suspects.append((node, 1 / node.ufl_operands[1], False))
        elif isinstance(node, classes.Coefficient):
            if not is_polynomial(node.ufl_element()):
                rough.add(node)
        elif isinstance(node, _REGULAR):
            suspects.append((node, node, False))
        elif (distance := _distance_from_singularity(node)) is not None:
            if not isinstance(distance, UNIFORM):
                suspects.append((node, distance, True))
            if isinstance(node, classes.Power) and not isinstance(node.ufl_operands[1], UNIFORM):
                suspects.append((node, node, False))
        elif not isinstance(node, (*_ALGEBRA, classes.Grad, classes.Power, classes.Terminal)):
            rough.add(node)
    # Waves and exponentials are not steep where a moderate degree resolves f. The other functions
    # can also step right on a facet, which the cells' enclosures do not see.
    steps = not all(isinstance(node, _WAVES) for node, *_ in suspects)
    rows = np.flatnonzero(steps | (problem.load.in_cells.degrees > _MODERATE))
    if suspects and problem.comm.allreduce(len(rows)):
        suspect_nodes, probes, guards = zip(*suspects, strict=True)
        passed = _probe(problem, ufl.as_vector(probes), np.array(guards), rows)
        rough.update(node for node, ok in zip(suspect_nodes, passed, strict=True) if not ok)
    return rough


def _logistic_exponential(node: Expr) -> Expr | None:
    """exp(a), if the node is a quotient by 1 + exp(a)."""
    if isinstance(node, classes.Division) and isinstance(node.ufl_operands[1], classes.Sum):
        for one, other in itertools.permutations(node.ufl_operands[1].ufl_operands):
            if isinstance(one, classes.RealValue) and one == 1 and isinstance(other, classes.Exp):
                return other
    return None


def _distance_from_singularity(node: Expr) -> Expr | None:
    """What must not vanish for the node to be smooth: x / sqrt(x²) is a jump."""
    if isinstance(node, classes.Division):
        return node.ufl_operands[1]
    if isinstance(node, classes.Sqrt | classes.Ln):
        return node.ufl_operands[0]
    if isinstance(node, classes.Tan):
        return ufl.cos(node.ufl_operands[0])
    if isinstance(node, classes.Asin | classes.Acos):
        return 1 - node.ufl_operands[0] ** 2
    if isinstance(node, classes.Power):
        base, power = node.ufl_operands
        if not (isinstance(power, classes.RealValue) and abs(int(power)) == float(power)):
            return base
    return None


def _probe(problem: Problem, probes: Expr, guards: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether each guard keeps clear of zero, and each other entry is close to a polynomial.

    This only chooses the sharper term: the curl's own enclosure tells whether its term holds.
    """
    dim, degree = problem.cells.dim, problem.order + 3
    inner, weights = quadrature(dim, 2 * degree)
    points = np.vstack([inner, lattice(dim, 4)])
    fit = legendre(degree, points).T @ (legendre(degree, inner) * weights)
    failed, misfit, size = worst = np.zeros((3, len(guards)))
    for _, values in Sampler(probes, problem.cells, native=True).chunks(points, rows):
        finite = np.isfinite(values)
        values = np.where(finite, values, 0.0)
        low, high = values.min(axis=1), values.max(axis=1)
        near_zero = np.maximum(low, -high) <= (high - low) / 4
        failed += ~finite.all(axis=(0, 1)) | (guards & near_zero.any(axis=0))
        gaps = np.abs(values - fit @ values[:, : len(inner)])
        np.maximum(misfit, gaps.max(axis=(0, 1)), out=misfit)
        np.maximum(size, np.abs(values).max(axis=(0, 1)), out=size)
    problem.comm.Allreduce(MPI.IN_PLACE, worst, op=MPI.MAX)
    return (failed == 0) & (guards | (misfit <= _MISFIT * size))
