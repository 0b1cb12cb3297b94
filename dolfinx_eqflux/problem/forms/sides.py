"""What ``bcs`` and the user's ``boundary`` leave free on each boundary facet."""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_eqflux.compat import bc_space, geometry_dofmap
from dolfinx_eqflux.private import compiled
from dolfinx_eqflux.problem.conditions import Condition, Dirichlet, Slip
from dolfinx_eqflux.problem.forms.flow import Flow
from dolfinx_eqflux.problem.forms.subdomains import cell_facets
from dolfinx_eqflux.problem.forms.unknowns import Field

__all__ = ["Side", "Sides", "bcs_of_flow"]

# A facet is normal to an axis if it spans less than this share of its size along it.
_FLAT = 1e-7
# Boundary values below this share of the largest one are zero.
_ROUND_OFF = 1e-14


class Side(IntEnum):
    """The condition on a facet, as far as it is known without the forms."""

    OPEN = 0
    SLIP = 1
    PARALLEL = 2
    OTHER = 3
    WALL = 4
    STATED_SLIP = 5
    STATED = 6


def _acts_on(bc: fem.DirichletBC, field: Field) -> bool:
    ours, theirs = compiled(field.function.function_space), bc_space(bc)
    return bool(ours.contains(theirs) or theirs.contains(ours))


def bcs_of_flow(flow: Flow, bcs: Any) -> list[fem.DirichletBC]:
    """Those of the solve's conditions that act on the velocity or the pressure."""
    found = [bcs] if isinstance(bcs, fem.DirichletBC) else [] if bcs is None else bcs
    if not isinstance(found, Sequence) or not all(isinstance(c, fem.DirichletBC) for c in found):
        raise TypeError(
            "bcs must be a sequence of DOLFINx DirichletBCs. Pass Dirichlet, Traction, Pressure "
            "and Slip as boundary=."
        )
    if not all(any(_acts_on(bc, block) for block in flow.unknowns.blocks) for bc in found):
        raise ValueError(
            "bcs hold a condition on a space that is no part of w. Pass the conditions and the "
            "solution of one solve, and w itself, not collapsed copies of its parts."
        )
    return [bc for bc in found if _acts_on(bc, flow.velocity) or _acts_on(bc, flow.pressure)]


class Sides:
    """The rank's own boundary facets. Making one is collective.

    Attributes:
        facets: (F,), their indices.
        kinds: (F,), the ``Side`` of each.
        directions: (F,), 1 + 2k if the outward normal is e_k, 2 + 2k if it is -e_k, and 0 if it is
            neither or the facet is neither a slip nor a parallel one.
        pressure_fixed: (F,), whether ``bcs`` fix the pressure.
        conditions: The user's, with their facets listed where ``None`` would mean fewer.
    """

    def __init__(
        self, flow: Flow, bcs: list[fem.DirichletBC], conditions: Sequence[Condition]
    ) -> None:
        topology = flow.msh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        self.facets = mesh.exterior_facet_indices(topology)
        to_cells = topology.connectivity(topology.dim - 1, topology.dim)
        self._cells = to_cells.array[to_cells.offsets[self.facets]]
        self._local = (cell_facets(flow.msh)[self._cells] == self.facets[:, None]).argmax(axis=1)
        self._dim = topology.dim - 1

        fixed, values = self._fixed(flow.velocity, bcs)
        normal, backwards = self._axes(flow.msh)
        zero = values.max(axis=1) <= _ROUND_OFF * max(
            flow.msh.comm.allgather(values.max(initial=0))
        )
        flat = normal.any(axis=1)
        held = Side.SLIP if flow.velocity.element.sobolev_space == ufl.HDiv else Side.WALL
        cases = {
            Side.OPEN: ~fixed.any(axis=1),
            held: fixed.all(axis=1),
            Side.PARALLEL: flat & zero & (fixed != normal).all(axis=1),
        }
        self.kinds = np.select(list(cases.values()), list(cases), Side.OTHER)
        self.kinds[flat & (fixed == normal).all(axis=1)] = Side.SLIP
        self.conditions = list(conditions)
        for i, condition in sorted(enumerate(conditions), key=lambda c: c[1].facets is None):
            if condition.facets is not None:
                named = np.isin(self.facets, np.asarray(condition.facets))
            elif held is Side.SLIP and isinstance(condition, Dirichlet | Slip):
                # On an H(div) space, bcs leave the tangential part to this condition.
                named = np.isin(self.kinds, (Side.OPEN, Side.SLIP))
                self.conditions[i] = replace(condition, facets=self.facets[named])
            else:
                named = self.kinds == Side.OPEN
            self.kinds[named] = Side.STATED_SLIP if isinstance(condition, Slip) else Side.STATED
        guided = np.isin(self.kinds, (Side.SLIP, Side.STATED_SLIP, Side.PARALLEL))
        self.directions = (flat & guided) * (1 + 2 * normal.argmax(axis=1) + backwards)
        self.pressure_fixed = self._fixed(flow.pressure, bcs)[0][:, 0]

    def _on_facets(self, element: Any, of_cells: np.ndarray) -> np.ndarray:
        """From entries (F, cell's dofs, ...) to those of the closed facets."""
        closures = np.array(element.entity_closure_dofs[self._dim], dtype=int)
        return of_cells[np.arange(len(of_cells))[:, None], closures[self._local]]

    def _fixed(self, field: Field, bcs: list[fem.DirichletBC]) -> tuple[np.ndarray, np.ndarray]:
        """Whether each component is fixed on each facet (F, components), and its size there."""
        dofmap, element = field.function.function_space.dofmap, field.element
        values = np.zeros(len(field.function.x.array))
        held = np.zeros(len(values), dtype=bool)
        for bc in (bc for bc in bcs if _acts_on(bc, field)):
            bc.set(values)
            held[bc.dof_indices()[0]] = True
        dofs = dofmap.list[self._cells][..., None] * dofmap.bs + np.arange(dofmap.bs)
        dofs, count = dofs.reshape(len(dofs), element.dim), len(field.components)
        parts = element.sub_elements or [element] * count
        if element.is_mixed:
            columns = np.split(dofs, np.cumsum([part.dim for part in parts])[:-1], axis=1)
        else:
            columns = [dofs[:, i::count] if element.sub_elements else dofs for i in range(count)]
        closed = list(map(self._on_facets, parts, columns))
        fixed = np.stack([held[c].all(axis=1) & (c.shape[1] > 0) for c in closed], axis=1)
        sizes = np.stack([np.abs(values[c]).max(axis=1, initial=0.0) for c in closed], axis=1)
        return fixed, sizes * fixed

    def _axes(self, msh: mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
        """Whether each axis is normal to each facet (F, d), and whether it then points inwards."""
        nodes = msh.geometry.x[geometry_dofmap(msh)[self._cells], : msh.geometry.dim]
        on_facet = self._on_facets(msh.ufl_domain().ufl_coordinate_element().sub_elements[0], nodes)
        spans = np.ptp(on_facet, axis=1)
        normal = spans <= _FLAT * spans.max(axis=1, keepdims=True)
        return normal, ((on_facet.mean(axis=1) - nodes.mean(axis=1)) * normal).sum(axis=1) < 0
