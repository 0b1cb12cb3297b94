"""Tells which of the user's ``DirichletBC``s belong to a field, and what they set."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_eqflux.compat import bc_space
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.private import compiled
from dolfinx_eqflux.problem.held import Held, Part, cell_dofs

__all__ = ["pressure_bcs", "velocity_bcs"]

# A field meets values that it misses by less than this share, and misses those beyond the second.
_MET, _MISSED = 1e-6, 1e-2
_REMEDY = "Pass the velocity's own bcs alone, or state the conditions with boundary=."


class _Match(NamedTuple):
    """A part of a condition's space that has the element of a field, or of one component."""

    bc: fem.DirichletBC
    space: Any
    component: int | None


@dataclass(frozen=True)
class _Candidate:
    """The conditions on one field of the solve, and whether that is known to be ours."""

    held: Held
    own: bool


def velocity_bcs(u_h: fem.Function, p_h: fem.Function, bcs: Any) -> tuple[Held, list[Finding]]:
    """What ``bcs`` set on the velocity. Collective.

    DOLFINx applies a condition to the spaces that contain its own. If u_h is a copy in another
    space, its values must tell.
    """
    found, velocity = _as_bcs(bcs, u_h), compiled(u_h.function_space)
    pressure = compiled(p_h.function_space)
    others = [bc for bc in found if not pressure.contains(bc_space(bc))]
    # A part of a mixed function that shares its dofs with a condition is the solution itself.
    attached = bool(velocity.component()) and any(_share_dofs(bc_space(c), velocity) for c in found)
    candidates = [c for c in _candidates(u_h, others, pressure) if c.own or not attached]
    if not candidates:
        if others and not attached:
            raise ValueError(
                "bcs seem to hold conditions on the pressure alone, or on a space with another "
                "element than u_h's. Pass the solution itself as u_h, or state the conditions "
                "with boundary=."
            )
        return Held(u_h, []), []
    chosen = _choose(candidates)
    held = chosen.held
    if held.miss() > _MISSED and (not chosen.own or _mixed_up(held)):
        note = (
            "u_h is far from some values that bcs set, so these may be another field's, or have "
            f"changed since the solve. {_REMEDY}"
        )
        return held, [Finding(note, Assumption.STATED)]
    return held, []


def pressure_bcs(p_h: fem.Function, bcs: Any) -> Held | None:
    """What ``bcs`` set on the pressure, if anything. Collective."""
    candidates = _candidates(p_h, _as_bcs(bcs, p_h), None)
    own = [c for c in candidates if c.own] or [c for c in candidates if c.held.miss() <= _MET]
    return own[0].held if own else None


def _as_bcs(bcs: Any, field: fem.Function) -> list[fem.DirichletBC]:
    found = [bcs] if isinstance(bcs, fem.DirichletBC) else bcs
    if not isinstance(found, Sequence) or not all(isinstance(c, fem.DirichletBC) for c in found):
        raise TypeError(
            "bcs must be a sequence of DOLFINx DirichletBCs. Pass Dirichlet, Traction, Pressure "
            "and Slip as boundary=."
        )
    if any(bc_space(bc).mesh is not compiled(field.function_space.mesh) for bc in found):
        raise ValueError("bcs are on a different mesh from u_h; pass those of its solve.")
    return list(found)


def _candidates(field: fem.Function, bcs: list[fem.DirichletBC], rival: Any) -> list[_Candidate]:
    """The conditions that fit the field's element, grouped by the field that they are on."""
    target = compiled(field.function_space)
    groups: dict[tuple[int, ...] | None, list[_Match]] = {}
    # The list keeps the index maps alive, so that their identities can serve as keys.
    maps = [bc_space(bc).dofmap.index_map for bc in bcs]
    for bc, index_map in zip(bcs, maps, strict=True):
        for match in _matches(bc, bc_space(bc), target):
            path = match.space.component()[: None if match.component is None else -1]
            key = None if target.contains(match.space) else (id(index_map), *path)
            groups.setdefault(key, []).append(match)
    candidates = []
    for key, matches in groups.items():
        if key is not None and _may_be_scalars(matches, target, rival):
            continue
        held = Held(field, [_part(match) for match in matches])
        if held.parts:
            candidates.append(_Candidate(held, key is None))
    return candidates


def _matches(bc: fem.DirichletBC, space: Any, target: Any) -> Iterator[_Match]:
    path, count = space.component(), space.element.num_sub_elements
    if _same_element(space, target):
        yield _Match(bc, space, None)
    elif count:
        parts = (match for i in range(count) for match in _matches(bc, space.sub([i]), target))
        yield from (match for match in parts if match.component is None)
    elif path and path[-1] < target.element.num_sub_elements:
        if _same_element(space, target.sub(path[-1:])):
            yield _Match(bc, space, path[-1])


def _may_be_scalars(matches: list[_Match], target: Any, rival: Any) -> bool:
    """Whether what looks like components may well be scalar fields of a mixed space."""
    spaces = [match.space for match in matches if match.component is not None]
    if len(spaces) < len(matches) or len(spaces[0].component()) > 1:
        return False
    size, count = spaces[0].dofmap.index_map_bs, target.element.num_sub_elements
    if size > 1:
        return bool(size != count)
    return len({match.component for match in matches}) < count or _same_element(spaces[0], rival)


def _part(match: _Match) -> Part:
    source = bc_space(match.bc)
    index_map = source.dofmap.index_map
    values = np.full(
        (index_map.size_local + index_map.num_ghosts) * source.dofmap.index_map_bs, 0.0
    )
    held = np.zeros(len(values), dtype=bool)
    match.bc.set(values)
    held[match.bc.dof_indices()[0]] = True
    origins, path = cell_dofs(match.space), match.space.component()[len(source.component()) :]

    def everywhere() -> np.ndarray:
        g = match.bc.g
        if not hasattr(g, "function_space"):
            return np.resize(g.value, origins.shape)
        space = g.function_space.sub(path) if path else g.function_space
        if not _same_element(space, match.space):
            return values[origins]
        return g.x.array[cell_dofs(space)]

    return Part(match.component, held[origins], values[origins], everywhere)


def _choose(candidates: list[_Candidate]) -> _Candidate:
    """The field's own conditions, unless it meets others that say more; else those it meets."""
    if len(candidates) == 1:
        return candidates[0]
    misses = [candidate.held.miss() for candidate in candidates]
    met = [c for c, miss in zip(candidates, misses, strict=True) if miss <= _MET]
    near = [c for c, miss in zip(candidates, misses, strict=True) if miss <= _MISSED]
    for candidate in candidates:
        if candidate.own and all(candidate.held.includes(other.held) for other in met):
            if not met or any(other is candidate for other in near):
                return candidate
    if met and all(met[0].held.includes(c.held) and c.held.includes(met[0].held) for c in near):
        return met[0]
    raise ValueError(
        "bcs hold conditions on several fields with the velocity's element, and u_h does not tell "
        f"which are its own. {_REMEDY}"
    )


def _mixed_up(held: Held) -> bool:
    """Whether the field meets one condition and misses another, as no unfinished solve would."""
    comm, scale, solution = held.space.mesh.comm, held.scale, held.solution
    data, fixed = held.data.x.array, held.fixed

    def anywhere(flags: np.ndarray) -> bool:
        return comm.allreduce(bool(flags.any()), op=MPI.LOR)

    # A Krylov method that starts from zero has reached the same share of all the values.
    product, square = comm.allreduce(np.array([solution @ data, data @ data]))
    unexplained = fixed & (np.abs(solution - product / (square or 1.0) * data) > _MISSED * scale)
    missed = np.abs(solution - data) > _MISSED * scale
    for values in held.values:
        own = ~np.isnan(values)
        if not anywhere(np.abs(solution - values)[own] > _MET * scale):
            if anywhere(unexplained | (missed & own)):
                return True
    return False


def _share_dofs(a: Any, b: Any) -> bool:
    return a.dofmap.index_map is b.dofmap.index_map


def _same_element(a: Any, b: Any) -> bool:
    """DOLFINx's own comparison ignores blocks, and raises on mixed elements."""
    count = a.element.num_sub_elements
    if count != b.element.num_sub_elements:
        return False
    if count == 0:
        return a.element == b.element
    return all(_same_element(a.sub([i]), b.sub([i])) for i in range(count))
