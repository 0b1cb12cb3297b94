"""The boundary conditions that users state.

``facets`` holds local facet indices, as ``tags.find`` and ``locate_entities_boundary`` give them.
``None`` means all of the boundary that no other condition names.
"""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from dolfinx_eqflux.data_types import ScalarData, VectorData

__all__ = ["Condition", "Dirichlet", "Pressure", "Slip", "Traction"]


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The velocity is given: u = g.

    Attributes:
        g: A UFL expression, ``Function``, ``Constant``, tuple of numbers, or ``None`` for zero.
        facets: Local facet indices, or ``None`` for all that no other condition names.
    """

    g: VectorData
    facets: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Traction:
    """The boundary is open: (nu Du - pI) n = t.

    Attributes:
        t: As ``Dirichlet``'s ``g``; it may hold ``ufl.FacetNormal``.
        facets: Local facet indices, or ``None`` for all that no other condition names.
    """

    t: VectorData
    facets: ArrayLike | None


@dataclass(frozen=True, eq=False)
class Pressure:
    """The boundary is open, and a pressure acts on it: the traction is -p n.

    Attributes:
        p: A number, or a scalar UFL expression, ``Function`` or ``Constant``.
        facets: Local facet indices, or ``None`` for all that no other condition names.
        parallel: Whether the flow crosses at right angles. The tangential velocity is then zero,
            and only the normal part of the traction is given.
    """

    p: ScalarData
    facets: ArrayLike | None
    parallel: bool = False


@dataclass(frozen=True, eq=False)
class Slip:
    """A wall without friction: u·n = 0, and (Du) n has no tangential part.

    Attributes:
        facets: Local facet indices, or ``None`` for all that no other condition names.
    """

    facets: ArrayLike | None


Condition = Dirichlet | Traction | Pressure | Slip
