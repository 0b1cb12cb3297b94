"""The numbers that users ask to have enclosed. Each is in the user's units."""

from collections.abc import Mapping
from dataclasses import dataclass

from numpy.typing import ArrayLike

from dolfinx_eqflux.data_types import VectorData

__all__ = ["Dissipation", "FlowRate", "Force", "Integral", "Quantity", "Torque", "as_quantities"]


@dataclass(frozen=True, eq=False)
class Force:
    """The force of the fluid on some boundary facets, by the stress ν(∇u + ∇uᵀ) - pI.

    Attributes:
        facets: Local facet indices, as ``tags.find`` gives them. For a guarantee they must not end
            in the middle of a wall.
        direction: The force is multiplied by this vector, so a unit vector gives its component.
    """

    facets: ArrayLike
    direction: ArrayLike


@dataclass(frozen=True, eq=False)
class Torque:
    """The moment of that force about a point.

    Attributes:
        facets: As for ``Force``.
        centre: The point.
        axis: In 3D, the vector by which the moment is multiplied. In 2D it is left out, and an
            anticlockwise moment is positive.
    """

    facets: ArrayLike
    centre: ArrayLike
    axis: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class FlowRate:
    """∫ u·n over some boundary facets, with the outward normal.

    Attributes:
        facets: Local facet indices.
    """

    facets: ArrayLike


@dataclass(frozen=True, eq=False)
class Integral:
    """∫ weight·u over the domain: a mean velocity, a permeability or a heat flux.

    Attributes:
        weight: A vector UFL expression, ``Function``, ``Constant`` or tuple of numbers.
    """

    weight: VectorData


@dataclass(frozen=True, eq=False)
class Dissipation:
    """The power (ν Du, ∇u) + (αu, u) of viscosity and drag, with the equation's own Du.

    Without ``symmetric`` it is the physical one only between walls at rest.
    """


Quantity = Force | Torque | FlowRate | Integral | Dissipation


def as_quantities(quantities: Mapping[str, Quantity] | None) -> dict[str, Quantity]:
    """Check the argument ``quantities``."""
    found = {} if quantities is None else quantities
    if not isinstance(found, Mapping) or not all(
        isinstance(name, str) and isinstance(value, Quantity) for name, value in found.items()
    ):
        raise TypeError(
            "quantities must be a dict from names to Force, Torque, FlowRate, Integral or "
            'Dissipation objects, such as {"drag": Force(facets, (1, 0))}.'
        )
    return dict(found)
