"""Checks that the terms between cells vanish for the exact solution."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from dolfinx_eqflux.problem.fields import is_continuous
from dolfinx_eqflux.problem.forms.algebra import Kind, Poly, Symbol, total
from dolfinx_eqflux.problem.forms.expansion import Term
from dolfinx_eqflux.problem.forms.flow import LEAVE_OUT, Flow
from dolfinx_eqflux.problem.forms.subdomains import (
    cell_facets,
    covered,
    is_everywhere,
    measure_name,
)
from dolfinx_eqflux.problem.forms.unknowns import Field

__all__ = ["check_interfaces", "facet_fields", "with_traces"]


def facet_fields(flow: Flow) -> list[Field]:
    """The unknowns that live on facets, as those of a hybridised method do."""
    return [
        field
        for field in flow.unknowns.fields
        if field.block.function_space.mesh.topology.dim == flow.msh.topology.dim - 1
        and field.shape in (flow.velocity.shape, ())
    ]


def with_traces(flow: Flow, term: Term) -> Term:
    """With the traces of the velocity and the pressure in place of the unknowns on facets."""
    get, values = flow.symbols.get, dict[Symbol, Poly]()
    for field in facet_fields(flow):
        traced = flow.velocity if field.shape else flow.pressure
        for theirs, ours in zip(field.components, traced.components, strict=False):
            values |= {get(k, theirs): Poly.of(get(k, ours)) for k in (Kind.TEST, Kind.UNKNOWN)}
    return replace(term, poly=term.poly.replace(values)) if values else term


def check_interfaces(flow: Flow, terms: list[Term], windy: bool) -> None:
    """Refuse a term on interior facets unless it cancels where all is continuous. Collective."""
    sums: dict[str, Poly] = {}
    flipped = {flow.n(i): -Poly.of(flow.n(i)) for i in flow.axes}
    for term in terms:
        kind, name, poly = term.integral.integral_type(), measure_name(term), term.poly
        if kind == "exterior_facet":
            if not _is_around_cells(flow, term):
                continue
            # Both cells have the term, with opposite normals; their data need not agree.
            known, poly = poly.split(lambda m: not flow.holds_flow(m))
            name, poly = "dS", total([known, poly, poly.replace(flipped)])
        elif not (is_everywhere(term) or is_continuous(flow.velocity.element)):
            raise NotImplementedError(
                f"The equation has a term on {name}, across which the velocity may jump, as at a "
                f"membrane. Interface conditions are not covered. {LEAVE_OUT}"
            )
        sums[name] = sums.get(name, Poly()) + poly
    for name, poly in sums.items():
        # A frozen wind has two values on a facet, so that its fluxes do not cancel.
        rest = poly.split(lambda m: windy and flow.is_convective(m, windy))[1]
        if rest := flow.solenoidal(rest):
            remedy = "Surface forces and interface conditions are not covered. " + LEAVE_OUT
            flow.refuse(
                "a term between cells that does not vanish for a smooth flow", rest, name, remedy
            )


def _is_around_cells(flow: Flow, term: Term) -> bool:
    """Whether a ``ds`` has been given all facets of all cells. It may not have just some."""
    if is_everywhere(term) or not isinstance(term.tags, list) or not term.poly:
        return False
    msh, topology = flow.msh, flow.msh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    counts, outside = covered(term, msh), mesh.exterior_facet_indices(topology)
    if not msh.comm.allreduce(bool(np.delete(counts, outside).any()), op=MPI.LOR):
        return False
    owned = topology.index_map(topology.dim).size_local
    facets = cell_facets(msh)[:owned].ravel()
    whole = np.array_equal(counts, np.bincount(facets, minlength=len(counts)))
    if not msh.comm.allreduce(whole, op=MPI.LAND):
        flow.refuse("a term on one side of some interior facets", term.poly, measure_name(term))
    return True
