"""The forms of the Stokes problem, divided by the mean viscosity.

Coefficients and data enter as DG functions of fixed degrees, so that a few compiled forms serve
every problem. Curved cells are pulled back onto the straight ones of ``cells.msh``.
"""

import itertools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.projection import project
from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.elements.polynomials import constant_mode, legendre, num_modes, vertices
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.equation import Coefficient, Equation
from dolfinx_eqflux.stokes.spaces import Spaces

__all__ = ["Forms"]

# The degree of the rule that projects a varying coefficient onto quadratics.
_COEFFICIENT_RULE = 10
# The penalty is this many times the least that the trace inequality proves to be enough.
_PENALTY_MARGIN = 2


class Forms:
    """The forms of one pair, conditions and equation. Making one is collective.

    Attributes:
        bilinear: The compiled form of the saddle point matrix.
    """

    def __init__(self, spaces: Spaces, boundary: Boundary, equation: Equation) -> None:
        self._spaces, self._equation, cells = spaces, equation, spaces.cells
        self._cells, msh = cells, cells.msh
        coefficients = filter(None, (equation.viscosity, equation.reaction))
        self._degree = 0 if all(part.cellwise for part in coefficients) else 2
        viscosity, self._peaks = _polynomials(cells, equation.viscosity, self._degree)
        self._nu = cells.to_function(viscosity, self._degree)
        self._reaction = np.zeros_like(viscosity)
        if equation.reaction is not None:
            self._reaction = _polynomials(cells, equation.reaction, self._degree)[0]
        self._symmetric = fem.Constant(msh, float(equation.symmetric))
        self._inverse, self._jacobian = ufl.Identity(cells.dim), ufl.as_ufl(1)
        if cells.has_curved:
            displacement = np.zeros((len(cells.volumes), *cells.displacement.shape[1:]))
            displacement[cells.curved] = cells.displacement
            moved = cells.to_function(displacement, cells.geometry_degree)
            deformation = ufl.Identity(cells.dim) + ufl.grad(moved)
            self._inverse, self._jacobian = ufl.inv(deformation), ufl.det(deformation)
        held = [(1, _entities(boundary.walls)), (2, _entities(boundary.parallels))]
        self._ds = ufl.ds(msh, subdomain_data=held)
        self.bilinear = self._bilinear(self._nu, self._reaction, self._peaks)

    def drag(self, floor: np.ndarray) -> fem.Form:
        """The same form with no viscosity, and with ``floor`` (n,) added to α."""
        reaction = self._reaction.copy()
        reaction[:, 0] += floor / constant_mode(self._cells.dim)
        return self._bilinear(fem.Function(self._nu.function_space), reaction, 0 * self._peaks)

    def pressure_mass(self) -> fem.Form:
        """(p, q)/ν on the pressure's own space: the Schur complement without α, near enough."""
        stiffness = (1 + self._equation.symmetric) * self._equation.viscosity.means
        space, weight = self._spaces.pressure.space, 1 / (stiffness * self._spaces.scale**2)
        p, q = ufl.TrialFunction(space), ufl.TestFunction(space)
        return fem.form(self._cellwise(weight) * p * q * ufl.dx)

    def load(
        self,
        force: np.ndarray | None = None,
        source: np.ndarray | None = None,
        pulled: np.ndarray | None = None,
        given: np.ndarray | None = None,
    ) -> la.Vector:
        """The load of some data, not yet summed over the ranks.

        Args:
            force: Legendre coefficients (n, modes, d), tested with v on the true cells.
            source: (n,), tested with q on the true cells.
            pulled: As ``force``, but already pulled back to the straight cells.
            given: As ``force``; the wall values that an H(div) velocity takes by Nitsche's terms.
        """
        cells, pair = self._cells, self._spaces.pair
        v, q = ufl.TestFunctions(self._spaces.mixed)
        density = ufl.dot(self._vector(force, pair.degree), v)
        density += self._cellwise(0 * cells.volumes if source is None else source) * q
        density = density * self._jacobian + ufl.dot(self._vector(pulled, pair.degree), v)
        form = density * self._dx(2 * pair.degree)
        if not pair.continuous:
            g = self._vector(given, max(pair.degree, cells.dim))
            form += self._wall_terms(self._nu, self._penalty(self._peaks), g, v) * self._ds(1)
        return fem.assemble_vector(fem.form(form))

    def _bilinear(self, nu: fem.Function, reaction: np.ndarray, peaks: np.ndarray) -> fem.Form:
        cells, pair, mixed = self._cells, self._spaces.pair, self._spaces.mixed
        (u, p), (v, q) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
        du, dv = self._grad(u), self._grad(v)
        coupling = (p * ufl.tr(dv) + q * ufl.tr(du)) / fem.Constant(cells.msh, self._spaces.scale)
        rule = 2 * pair.degree + self._degree
        form = (ufl.inner(self._stress(nu, u), dv) - coupling) * self._jacobian * self._dx(rule - 2)
        alpha = cells.to_function(reaction, self._degree)
        form += alpha * ufl.dot(u, v) * self._jacobian * self._dx(rule)
        if not pair.continuous:
            n, penalty = ufl.FacetNormal(cells.msh), self._penalty(peaks)
            su, sv = (ufl.avg(self._stress(nu, w)) * n("+") for w in (u, v))
            ju, jv = ufl.jump(u), ufl.jump(v)
            inside = ufl.avg(penalty) / 2 * ufl.dot(ju, jv) - ufl.dot(su, jv) - ufl.dot(sv, ju)
            wall = self._wall_terms(nu, penalty, u, v)
            wall -= ufl.dot(self._stress(nu, u) * n, v - ufl.dot(v, n) * n)
            form += inside * ufl.dS + wall * self._ds((1, 2))
        return fem.form(form)

    def _wall_terms(self, nu: fem.Function, penalty: Any, u: Any, v: Any) -> Any:
        """Nitsche's terms in the tangential part of u."""
        n = ufl.FacetNormal(self._cells.msh)
        return ufl.dot(u - ufl.dot(u, n) * n, penalty * v - self._stress(nu, v) * n)

    def _penalty(self, peaks: np.ndarray) -> Any:
        """For linear w, ‖w‖²_F ≤ 2(d + 1)/d · |F|/|T| ‖w‖²_T; a cell has d + 1 facets."""
        msh, dim = self._cells.msh, self._cells.dim
        factor = _PENALTY_MARGIN * (1 + self._equation.symmetric) * 2 * (dim + 1) ** 2 / dim
        return self._cellwise(factor * peaks / self._cells.volumes) * ufl.FacetArea(msh)

    def _grad(self, u: Any) -> Any:
        return ufl.grad(u) * self._inverse if self._cells.has_curved else ufl.grad(u)

    def _stress(self, nu: fem.Function, u: Any) -> Any:
        return nu * (self._grad(u) + self._symmetric * self._grad(u).T)

    def _dx(self, degree: int) -> ufl.Measure:
        cells = self._cells
        return ufl.dx(degree=degree + cells.has_curved * cells.dim * (cells.geometry_degree - 1))

    def _cellwise(self, values: np.ndarray) -> fem.Function:
        return self._cells.to_function(values[:, None] / constant_mode(self._cells.dim), 0)

    def _vector(self, coefficients: np.ndarray | None, degree: int) -> fem.Function:
        cells = self._cells
        fitted = np.zeros((len(cells.volumes), num_modes(cells.dim, degree), cells.dim))
        if coefficients is not None:
            fitted[:, : coefficients.shape[1]] = coefficients[:, : fitted.shape[1]]
        return cells.to_function(fitted, degree)


def _polynomials(
    cells: Simplices, coefficient: Coefficient, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Legendre coefficients (n, modes) of degree 0 or 2, and bounds (n,) from above.

    A projection overshoots where the coefficient jumps. There it is drawn towards its mean, until
    its Bernstein coefficients, and so its values, are positive.
    """
    dim, means = cells.dim, coefficient.means
    result = np.zeros((len(means), num_modes(dim, degree)))
    result[:, 0] = means / constant_mode(dim)
    if coefficient.cellwise:
        return result, means
    result[:, 1:] = project(cells, coefficient.expr, degree, _COEFFICIENT_RULE)[:, 1:]
    ends = np.array(list(itertools.combinations_with_replacement(vertices(dim), 2)))
    tails, middles, heads = (legendre(degree, x) for x in (ends[:, 0], ends.mean(1), ends[:, 1]))
    swings = result[:, 1:] @ (2 * middles - (tails + heads) / 2)[1:]
    room, dips = np.maximum(means - coefficient.low / 2, 0.0), -swings.min(axis=1)
    shares = np.divide(room, dips, out=np.ones_like(room), where=dips > room)
    result[:, 1:] *= shares[:, None]
    return result, means + shares * swings.max(axis=1)


def _entities(facets: Facets) -> np.ndarray:
    """Pairs of a cell and its own number of the facet, as DOLFINx's integrals take them."""
    numbers = facets.cells.order[facets.owners, facets.corners]
    return np.column_stack([facets.owners, numbers]).astype(np.int32).ravel()
