"""Finds jumps in the data behind ``bcs``, of which only nodal values are left."""

import itertools

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.skeleton import Skeleton
from dolfinx_eqflux.checks import worst_place
from dolfinx_eqflux.elements.polynomials import hats, lattice, simplex
from dolfinx_eqflux.problem.held import Held
from dolfinx_eqflux.problem.traces import facet_nodes, trace

__all__ = ["find_jump", "intended_values"]

# Two conditions disagree from this share of the largest value on.
_DISAGREE = 1e-6
# A step counts from this share of the largest value.
_LEAST_STEP = 1e-4
# Its slope is this many times that beside it,
_STEEPER = 2
# and exceeds that by this many times as much as the slopes beside it change.
_ABRUPT = 8
# In a layer, slopes fall by a factor from node to node. The first may be this many times the next,
_DECAY = 3
# and at most this.
_LAYER = 32
# The mean with this power for its weights stands for a maximum, which ranks cannot exchange.
_POWER = 30


def intended_values(held: Held, facets: Facets) -> np.ndarray:
    """What the last condition that covers each facet sets at its dofs (F, m); NaN if none does."""
    dofs = held.facet_dofs(facets)
    intended = np.full(dofs.shape, np.nan)
    for values, covers in zip(held.values, held.covers(facets), strict=True):
        intended = np.where(covers[:, None] & ~np.isnan(values[dofs]), values[dofs], intended)
    return intended


def find_jump(
    held: Held, facets: Facets, ruled: np.ndarray, walls: Facets, corners: np.ndarray
) -> str:
    """A place where two conditions disagree or the values step, or nothing. Collective.

    Args:
        held: The conditions.
        facets: All boundary facets.
        ruled: (F,), those on which the conditions rule.
        walls: Those of them on which they fix the whole velocity.
        corners: (F,), those whose vertices all lie on other walls.
    """
    comm, dofs, covers = held.space.mesh.comm, held.facet_dofs(facets), held.covers(facets)

    def marked(chosen: np.ndarray) -> np.ndarray:
        marks = fem.Function(held.space).x
        marks.array[chosen] = 1.0
        facets.cells.share(marks)
        return marks.array > 0

    # A condition that ends inside a facet was located by places, and says nothing of its edge.
    final = np.full(len(held.fixed), np.nan)
    for part, values, covered in zip(held.parts, held.values, covers, strict=True):
        own, reached = ~np.isnan(values), marked(held.facet_dofs(facets, part)[covered])
        final[own] = values[own] if comm.allreduce(bool(reached[own].all()), MPI.LAND) else np.nan
    intended = intended_values(held, facets)
    gaps = np.nan_to_num(np.abs(final[dofs] - intended)) * ruled[:, None]
    gaps *= gaps > _DISAGREE * held.largest
    # Walls that are located by their vertices take in the corner facets of an inlet by accident.
    strays = marked(dofs[corners & (covers.sum(axis=0) > 1) & (intended == 0).all(axis=1)])[dofs]
    gaps, spared = (gaps * ~strays).max(axis=1, initial=0.0), (gaps * strays).any(axis=1)
    gap, place = worst_place(comm, gaps, facets.coordinates.mean(axis=1))
    return place if gap else _find_step(walls, held.data, spared[walls.mask[facets.mask]])


def _find_step(walls: Facets, data: fem.Function, spared: np.ndarray) -> str:
    """A place where nodal values step as continuous data would not, or nothing. Collective.

    The nodes cut each facet into small simplices. A jump makes a ridge of their slopes that is one
    simplex wide, so that each of its nodes also touches a simplex with a calm slope.
    """
    cells, comm = walls.cells, walls.cells.msh.comm
    degree = _trace_degree(data.function_space)
    skeleton = Skeleton(cells, degree)
    even = facet_nodes(cells.dim, degree)
    nodes, small = _nodes(data.function_space, even, degree), _small_simplices(even, degree)
    values, places = trace(data, walls, nodes), hats(nodes) @ walls.coordinates
    rises, runs = (a[:, small[:, 1:]] - a[:, small[:, :1]] for a in (values, places))
    slopes = np.sqrt(np.abs(rises * np.linalg.solve(runs @ runs.mT, rises)).sum(axis=(2, 3)))
    steepest, largest = (
        comm.allreduce(float(np.abs(a).max(initial=0.0)), op=MPI.MAX) for a in (slopes, values)
    )
    if not steepest:
        return ""
    slopes = np.maximum(slopes / steepest, 1e-9)

    def at_nodes(sizes: np.ndarray, sign: int) -> np.ndarray:
        """The greatest or least (F, nodes) of sizes (F, simplices, 1 or d) at each node."""
        sizes = sign * np.broadcast_to(sizes, (len(walls), *small.shape))
        own = sign * np.stack([sizes[:, small == i].max(axis=1) for i in range(len(nodes))], axis=1)
        shared = skeleton.mean(walls, own[..., None], own[..., None] ** (sign * _POWER))
        return skeleton.on_facets(walls, shared)[..., 0]

    calm = at_nodes(slopes[..., None], -1)
    # One step further, along the calm simplices.
    onward = slopes[..., None] < _STEEPER * calm[:, small]
    calmer = at_nodes(np.where(onward, calm[:, small].min(axis=2, keepdims=True), 1.0), -1)
    allowed = np.maximum(
        _ABRUPT * (calm - calmer), calm * np.minimum(_LAYER, _DECAY * (calm / calmer - 1))
    )
    # Where the wall ends, a step has only one side.
    ends = skeleton.on_facets(walls, skeleton.touches(Facets(cells, cells.exterior & ~walls.mask)))
    counts = ~ends[:, small] | ends[:, small].all(axis=2, keepdims=True)
    beside, allowed = ((a[:, small] * counts).max(axis=2) for a in (calm, allowed))
    farther = beside
    for _ in range(2):
        farther = at_nodes(farther[..., None], 1)[:, small].max(axis=2)
    allowed = np.maximum(allowed, _ABRUPT * (farther - beside))
    heights = np.linalg.norm(rises, axis=3).max(axis=2)
    # A parabola on four intervals has the ratio 3, so coarse data need twice the usual one.
    coarse = _ABRUPT * heights * beside > largest * slopes
    steps = (
        (slopes > _STEEPER * (1 + coarse) * beside) & (slopes - beside > allowed) & ~spared[:, None]
    )
    height, place = worst_place(comm, heights * steps, places[:, small].mean(axis=2))
    return place if height > _LEAST_STEP * largest else ""


def _trace_degree(space: fem.FunctionSpace) -> int:
    """The degree along an edge, which bubbles do not raise."""
    layout = space.dofmap.dof_layout
    if per_vertex := len(layout.entity_dofs(0, 0)):
        return 1 + len(layout.entity_dofs(1, 0)) // per_vertex
    return max(1, space.ufl_element().embedded_superdegree)


def _nodes(space: fem.FunctionSpace, even: np.ndarray, degree: int) -> np.ndarray:
    """The element's nodes on a facet, in the order of the equispaced ones."""
    element = (space.ufl_element().sub_elements or [space.ufl_element()])[0]
    if element.lagrange_variant == basix.LagrangeVariant.equispaced:
        return even
    dim = even.shape[1]
    warped = basix.create_lattice(
        simplex(dim), degree, basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp
    )
    return warped[np.abs(even[:, None] - lattice(dim, degree)).sum(axis=2).argmin(axis=1)]


def _small_simplices(even: np.ndarray, degree: int) -> np.ndarray:
    """The sets (simplices, d) of equispaced nodes that are all neighbours."""
    weights = hats(even)
    near = np.abs(weights[:, None] - weights).sum(axis=2) * degree < 2.5
    sets = itertools.combinations(range(len(even)), weights.shape[1])
    return np.array([nodes for nodes in sets if near[np.ix_(nodes, nodes)].all()])
