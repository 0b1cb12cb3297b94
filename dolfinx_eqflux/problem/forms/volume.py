"""Joins the regions' equations into one, scaled so that the pressure's factor is ±1."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_eqflux.cells.functions import cell_function
from dolfinx_eqflux.findings import Finding
from dolfinx_eqflux.problem.forms.algebra import Kind, Monomial, Poly, depends, total
from dolfinx_eqflux.problem.forms.expansion import Term
from dolfinx_eqflux.problem.forms.flow import LEAVE_OUT, Flow
from dolfinx_eqflux.problem.forms.midpoints import midpoint_values
from dolfinx_eqflux.problem.forms.region import Region, read_region
from dolfinx_eqflux.problem.forms.smoothness import is_defined_everywhere
from dolfinx_eqflux.problem.forms.subdomains import covered, distinct_rows, is_everywhere

__all__ = ["Volume"]

# In div u = εp, the most that εν may be. Above it the fluid is compressible.
_TINY_MASS = 1e-4
# In div u = τΔp, the most that τν/h² may be. Above it the term is Darcy's law.
_STABILISING = 10.0


class Volume:
    """The equations inside the cells. Making one is collective.

    Attributes:
        regions: The equations of each set of cells on which the same integrals act.
        scale: The factor by which the forms differ from -div(ν Du) ± ∇p + ... with ν > 0.
        findings: What was left out.
        viscosity: The factor of ∇u in the stress,
        transposed: and that of ∇uᵀ.
        symmetric: Whether the two are equal.
        stress: The part of the stress that is known, by rows.
    """

    def __init__(self, flow: Flow, terms: list[Term]) -> None:
        self._flow, msh = flow, flow.msh
        self._count = msh.topology.index_map(msh.topology.dim).size_local
        self._weights: dict[tuple[float, ...], fem.Function] = {}
        tagged = [term for term in terms if not is_everywhere(term)]
        traits = np.zeros((self._count, len(tagged)), dtype=np.int64)
        for column, term in zip(traits.T, tagged, strict=True):
            column[:] = covered(term, msh)[: self._count]
        rows, self._labels = distinct_rows(msh.comm, traits)
        everywhere = total(term.poly for term in terms if is_everywhere(term))
        self.regions = [
            read_region(
                flow, total([everywhere, *map(Poly.__mul__, (t.poly for t in tagged), row)])
            )
            for row in rows
        ]
        first = self.regions[0]
        for other in self.regions[1:]:
            _check_alike(flow, first, other)
        self._viscosity = self._joined([region.viscosity for region in self.regions])
        self.scale = abs(first.pressure) * self._sign()
        self.findings = self._left_out()
        self.viscosity = self._viscosity * (1 / self.scale)
        self.symmetric = not any(region.viscosity - region.transposed for region in self.regions)
        self.transposed = self.viscosity if self.symmetric else self.part(lambda r: r.transposed)
        self.stress = [self.vector(lambda r, i=i: r.stress[i]) for i in flow.axes]  # type: ignore[misc]

    def part(self, of: Callable[[Region], Poly]) -> Poly:
        """A term on the whole domain."""
        return self._joined([of(region) for region in self.regions]) * (1 / self.scale)

    def vector(self, of: Callable[[Region], list[Poly]]) -> list[Poly]:
        """The same for a vector."""
        rows = zip(*map(of, self.regions), strict=True)
        return [self._joined(list(row)) * (1 / self.scale) for row in rows]

    def _joined(self, polys: list[Poly]) -> Poly:
        """One polynomial, with a DG0 function for each coefficient that differs by region."""
        terms = []
        for monomial in dict.fromkeys(m for poly in polys for m in poly):
            values = [poly.get(monomial, 0) for poly in polys]
            term = Poly({monomial: values[0]})
            if any(Poly.of(value) - Poly.of(values[0]) for value in values[1:]):
                term = self._weighted(monomial, tuple(map(float, values)))
            terms.append(term)
        return total(terms)

    def _weighted(self, monomial: Monomial, values: tuple[float, ...]) -> Poly:
        if values not in self._weights:
            by_cell = np.array(values)[self._labels]
            self._weights[values] = cell_function(self._flow.msh, by_cell, "by_tag")
        get, function = self._flow.symbols.get, self._weights[values]
        weight = Poly.of(get(Kind.FUNCTION, source=function))
        if all(values) or is_defined_everywhere(monomial):
            return weight * Poly({monomial: 1})
        # Zero times a formula is not zero where the formula has no value.
        choice = ufl.conditional(ufl.ne(function, 0), 1, 0)
        inside = get(Kind.OPERATOR, source=choice.ufl_operands[0], operands=(weight, Poly()))
        formula = tuple(s for s in monomial if s.operands)
        branches = Poly.of(inside), Poly({formula: 1}), Poly()
        others = Poly({tuple(s for s in monomial if not s.operands): 1})
        return weight * others * get(Kind.OPERATOR, source=choice, operands=branches)

    def _sampled(self, poly: Poly, most: int | None = None) -> np.ndarray:
        """Its finite values at the midpoints of at most so many of the rank's cells."""
        if poly.number is not None:
            return np.array([poly.number])
        cells = np.arange(0, self._count, max(1, self._count // (most or self._count or 1)))
        values = midpoint_values(self._flow.writer.scalar(poly), self._flow.msh, cells)
        return values[np.isfinite(values)]

    def _largest(self, values: np.ndarray) -> float:
        return self._flow.msh.comm.allreduce(float(np.abs(values).max(initial=0.0)), op=MPI.MAX)

    def _sign(self) -> float:
        """That of the viscous term. Samples suffice, as the estimate proves that ν is positive."""
        votes = int(np.sign(self._sampled(self._viscosity, 16)).sum())
        return -1.0 if self._flow.msh.comm.allreduce(votes) < 0 else 1.0

    def _left_out(self) -> list[Finding]:
        flow, msh, names = self._flow, self._flow.msh, []
        if any(region.stabilised for region in self.regions):
            names.append("a stabilisation")
        if any(region.old_divergence for region in self.regions):
            names.append("the divergence of the old velocity")
        if mass := self._joined([region.mass for region in self.regions]):
            names.append("a small multiple of p*q")
            fixed = mass.split(lambda m: depends(m, Kind.GEOMETRY))[1]
            if self._largest(self._sampled(fixed * self._viscosity)) > _TINY_MASS:
                what = "a source in the continuity equation, a multiple of p that is not tiny"
                remedy = "Compressible materials are not covered. " + LEAVE_OUT
                flow.refuse(what, mass * flow.p() * flow.q(), "dx", remedy)
        if diffusion := self._joined([region.diffusion for region in self.regions]):
            size = self._largest(msh.h(msh.topology.dim, np.arange(self._count, dtype=np.int32)))
            if self._largest(self._sampled(diffusion * self._viscosity)) > _STABILISING * size**2:
                what = "a diffusion of the pressure that is too large for a stabilisation"
                flow.refuse(what, diffusion * flow.p(0) * flow.q(0), "dx")
        note = f"Left out of the problem, as part of the method: {' and '.join(names)}."
        return [Finding(note)] if names else []


def _check_alike(flow: Flow, first: Region, other: Region) -> None:
    """Refuse regions whose terms, integrated by parts, do not cancel where they meet."""
    odd = other.boundary - first.boundary
    if other.wind != first.wind:  # Then the convection is frozen as a whole.
        odd = odd.split(lambda m: any(map(flow.is_u, m)) and flow.q() not in m)[1]
    odd += (Poly.of(other.pressure) - Poly.of(first.pressure)) * flow.p() * flow.normal_test
    if odd:
        remedy = "Write the pressure, the divergence and the convection alike on all of them."
        flow.refuse("subdomains whose forms leave a term on their interface", odd, "dS", remedy)
