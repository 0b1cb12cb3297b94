"""Small continuous fields with a given divergence and given boundary values.

The admissible velocity needs one, and so does the removal of a stress's skew part.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.admissible.bending import FluxGains, add_bubbles
from dolfinx_eqflux.admissible.fields import SplitField
from dolfinx_eqflux.admissible.split import split_tables
from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.shape import transport_cost
from dolfinx_eqflux.elements.polynomials import boundary_nodes, constant_mode, padded
from dolfinx_eqflux.patches.gradients import CellGradients
from dolfinx_eqflux.patches.pace import Pace
from dolfinx_eqflux.patches.poisson import LinearFields
from dolfinx_eqflux.patches.problems import PatchProblems
from dolfinx_eqflux.patches.sweeps import Energy, minimise
from dolfinx_eqflux.patches.topology import Patches
from dolfinx_eqflux.petsc import Solvers

__all__ = ["Demand", "Lifter"]

# By dimension: after a sweep that gains this share of the bound, the next gains about 1%.
_HASTE = {2: 0.045, 3: 0.025}
# That holds while the lifting is within this factor of its divergence.
_NEAR_LEAST = 1.6


@dataclass(frozen=True)
class Demand:
    """What a lifting must meet.

    Attributes:
        source: (n, modes), its divergence; on curved cells, ``curved_source`` takes its place.
        curved_source: (curved cells, modes), det A times its divergence.
        rows: The ascending cells that have boundary values.
        values: (rows, N, d), at the nodes on their boundaries. Continuous fields are added to them.
    """

    source: np.ndarray
    curved_source: np.ndarray
    rows: np.ndarray
    values: np.ndarray


class Lifter:
    """Liftings of one degree, under one set of conditions. All of its methods are collective.

    Args:
        patches: The patches, whose walls are the facets on which corrections vanish.
        outlets: The facets through which corrections may carry a flux.
        degree: The degree of the fields.
        weights: (n,), of the squared gradient in the energy.
        masses: (n,), of the squared field, or ``None``.
        freedom: (n, N, d, d), projectors onto the directions that corrections may take.
        solvers: For the patches and for the coarse problem.
    """

    def __init__(
        self,
        patches: Patches,
        outlets: Facets,
        degree: int,
        weights: np.ndarray,
        masses: np.ndarray | None,
        freedom: np.ndarray | None,
        solvers: Solvers,
    ) -> None:
        self.cells, self.degree, self.freedom = outlets.cells, degree, freedom
        self._patches, self._outlets, self._solvers = patches, outlets, solvers
        self.tables = split_tables(self.cells.dim, degree)
        self.operators = CellGradients(self.cells.jacobians, self.tables.whole, weights, masses)
        self._modes = self.tables.restriction.shape[1]

    def start(self, demand: Demand, scale: float, exact: bool = False) -> np.ndarray:
        """The dofs (n, dofs) of a first lifting; unless ``exact``, up to a share of ``scale``."""
        cells, tables, modes, rows = self.cells, self.tables, self._modes, demand.rows
        source = padded(demand.source[:, :modes], modes)
        source[cells.curved] = padded(demand.curved_source[:, :modes], modes)

        # Cell interiors take all of the divergence but its mean. The patches carry the means away.
        # Each starts from its hat function's share of the divergence and of the boundary values.
        dofs = np.zeros((len(source), modes + len(tables.outflow)))
        residuals = np.empty((len(source), cells.dim + 1, len(tables.outflow)))
        outflows = np.zeros((len(source), cells.dim + 1))
        outflow = self.operators.outflow(rows) if len(rows) else None
        for corner, hat in enumerate(boundary_nodes(cells.dim, self.degree).T / self.degree):
            share = np.zeros_like(dofs)
            share[:, :modes] = source @ tables.hat_products[corner]
            if outflow is not None:
                self._nodal(share)[rows] = hat[:, None] * demand.values
                outflows[rows, corner] = (outflow * share[rows]).sum(axis=1)
            residuals[:, corner] = -self.operators.apply(share)[:, modes:]
            dofs += share
        if cells.has_curved:
            gains = self._gains.of(self._nodal(dofs)[cells.curved])
            outflows[cells.curved] += (gains.sum(axis=1, keepdims=True) - gains) / cells.dim
        moments = source @ tables.hat_products[:, 0].T * cells.determinants[:, None]
        moments /= constant_mode(cells.dim)

        size = np.sqrt(cells.msh.comm.allreduce(float((cells.norms(source) ** 2).sum())))
        tolerance = tolerances.DIVERGENCE_SHARE * np.hypot(size, scale) / self._transport_cost
        fluxes = self._balanced(moments, outflows, tolerance * (not exact))
        dofs[:, modes:] += self._solver.solve(residuals, fluxes)
        return dofs

    def sweep(
        self,
        dofs: np.ndarray,
        sweeps: int | None,
        scale: float,
        transform: np.ndarray | None = None,
        target: np.ndarray | None = None,
        target_values: np.ndarray | None = None,
    ) -> np.ndarray:
        """Lower weights |L∇z - target|² + masses |z - target_values|² over c liftings z.

        Args:
            dofs: (c, n, dofs); they are overwritten.
            sweeps: As ``minimise`` takes it,
            scale: and as ``Pace`` does.
            transform: L, (d d, c d d); by default the identity.
            target: Coefficients (n, modes, d, d) on the split; by default zero.
            target_values: The same (n, modes, d).
        """
        operators, modes, comm = self.operators, self._modes, self.cells.msh.comm

        def precondition(residuals: np.ndarray) -> np.ndarray:
            corrections = np.zeros_like(residuals)
            for correction, residual in zip(corrections, residuals, strict=True):
                correction[:, modes:] = self._solver.solve(residual[:, None, modes:])
            return corrections

        def apply(x: np.ndarray) -> np.ndarray:
            if transform is None:
                return operators.apply(x[0])[None]
            result, blocks = np.empty_like(x), np.split(transform, len(x), axis=1)
            for rows, part in operators.chunks():
                tensors = reduce(
                    np.add,
                    (
                        _transformed(part.gradient(z[rows]), block.T)
                        for z, block in zip(x, blocks, strict=True)
                    ),
                )
                for image, z, block in zip(result, x, blocks, strict=True):
                    image[rows] = part.test_tensor(_transformed(tensors, block))
                    if part.masses is not None:
                        image[rows] += part.masses[:, None] * part.test_values(part.values(z[rows]))
            return result

        energy, sizes = Energy(apply), operators.determinants * operators.weights
        if target is not None and sweeps != 0:
            load, constant = self._load(len(dofs), transform, target, target_values)
            energy = Energy(apply, load, comm.allreduce(constant))
        # No lifting is smaller than its divergence.
        least = (dofs[..., :modes] ** 2).sum(axis=(0, 2)) * sizes
        near = _NEAR_LEAST * np.sqrt(comm.allreduce(float(least.sum())))
        pace = Pace(scale, haste=_HASTE[self.cells.dim], haste_scale=scale, near=near)
        return minimise(dofs, precondition, comm, sweeps, pace.suited(self.cells, least), energy)[0]

    def finish(self, dofs: np.ndarray, demand: Demand | None = None) -> SplitField:
        """The field on the true cells, from dofs that meet a demand; by default one of zeros."""
        cells = self.cells
        field = SplitField(cells, self.degree, np.arange(len(dofs)), dofs)
        if not cells.has_curved:
            return field
        corrections = self._nodal(dofs).copy()
        if demand is not None and len(demand.rows):
            corrections[demand.rows] -= demand.values
        gains = self._gains.of(corrections[cells.curved])
        self._nodal(dofs)[cells.curved] -= self._gains.bubbles(gains)
        return add_bubbles(field, None if demand is None else demand.curved_source)

    @cached_property
    def _solver(self) -> PatchProblems:
        whole, tables = self.operators, self.tables
        operators = CellGradients(whole.jacobians, tables, whole.weights, whole.masses)
        return PatchProblems(
            self._patches,
            operators,
            tables.orders,
            tables.entities,
            self.freedom,
            None,
            self._solvers,
        )

    @cached_property
    def _transport_cost(self) -> float:
        return transport_cost(self.cells, self.operators.weights, self.operators.masses)

    @cached_property
    def _gains(self) -> FluxGains:
        return FluxGains(self.cells, self.cells.curved, self.degree)

    @cached_property
    def _coarse(self) -> LinearFields:
        cells, outlets = self.cells, self._outlets
        closed, sealed = ~outlets.touched_vertices(), ~cells.pieces.hold(outlets.owners)
        freedom, floating = (1.0 * mask[:, None, None] for mask in (closed, sealed))
        return LinearFields(cells, freedom, floating, weights=1 / self.operators.weights)

    def _nodal(self, dofs: np.ndarray) -> np.ndarray:
        """A view (n, N, d) of the values on the cells' boundaries."""
        values, dim = dofs[:, self.tables.whole.num_bubbles :], self.cells.dim
        return values.reshape(len(dofs), values.shape[1] // dim, dim)

    def _balanced(self, moments: np.ndarray, outflows: np.ndarray, tolerance: float) -> np.ndarray:
        """Share each cell's outflow among its vertices, so that a closed patch's sum to zero."""
        cells, fields = self.cells, self._coarse
        # The moments against the hats suit a continuous pressure, equal shares a discontinuous one.
        choices = [moments - outflows, moments.mean(axis=1, keepdims=True) - outflows]
        defects = [fields.total(choice[..., None]) for choice in choices]
        sizes = [fields.norm(defect) for defect in defects]
        best = int(sizes[0] > max(tolerance, 2 * sizes[1]))
        if sizes[best] <= tolerance:
            return choices[best]
        slopes = fields.solve(defects[best], "the correction of the divergence", self._solvers)
        transport = (cells.normals() @ slopes.mT)[..., 0] / self.operators.weights[:, None]
        return choices[best] + transport / constant_mode(cells.dim) ** 2

    def _load(
        self,
        count: int,
        transform: np.ndarray | None,
        target: np.ndarray,
        target_values: np.ndarray | None,
    ) -> tuple[np.ndarray, float]:
        """The linear and the constant part of the energy, on this rank."""
        dim, tables = self.cells.dim, self.tables
        blocks = np.split(np.eye(dim * dim) if transform is None else transform, count, axis=1)
        load, constant = np.empty((count, len(target), len(tables.whole.outflow))), 0.0
        for rows, part in self.operators.chunks():
            tensors = target[rows] * part.roots[..., None]
            constant += float(np.vdot(tensors, tensors))
            for z, block in zip(load, blocks, strict=True):
                z[rows] = part.test_tensor(_transformed(tensors, block))
            if target_values is not None and part.masses is not None:
                values = target_values[rows]
                load[0, rows] += part.masses[:, None] * part.test_values(values)
                constant += float(part.masses * part.determinants @ (values**2).sum(axis=(1, 2)))
        return load, constant


def _transformed(tensors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Tensors (..., d, d) as rows, times a matrix (d d, d d)."""
    return (tensors.reshape(-1, len(matrix)) @ matrix).reshape(tensors.shape)
