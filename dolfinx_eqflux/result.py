"""What an estimate gives the user, and how it is shown."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from dolfinx import fem

from dolfinx_eqflux.output.files import write_cell_values
from dolfinx_eqflux.output.paths import PathLike
from dolfinx_eqflux.output.pictures import plot_cell_values
from dolfinx_eqflux.output.report import Line, as_html, as_text
from dolfinx_eqflux.output.rounding import interval_text, percent_text, rounded_down, rounded_up

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Enclosure", "ErrorEstimate", "Terms"]


@dataclass(frozen=True)
class Terms:
    """The parts of the bound, each in its units.

    Attributes:
        stress: The distance of u_h's stress from one in equilibrium.
        oscillation: What the mesh does not resolve of the force and the tractions.
        divergence: The distance of u_h from a continuous, divergence-free velocity.
        boundary: What the mesh does not resolve of the Dirichlet data.
        convection: What the nonlinear term adds.
    """

    stress: float
    oscillation: float
    divergence: float
    boundary: float
    convection: float = 0.0


@dataclass(frozen=True)
class Enclosure:
    """An interval that holds a quantity's exact value on the meshed geometry.

    Attributes:
        lower: Its lower end.
        upper: Its upper end.
        value: Its middle, or zero if a dissipation's would be negative.
        indicators: A DG0 function for ``mark``; the squares of its owned values sum to the
            half-width.
        guaranteed: Whether every assumption holds, of the problem and of its adjoint.
        notes: Why not.
    """

    lower: float
    upper: float
    value: float
    indicators: fem.Function = field(repr=False)
    guaranteed: bool
    notes: tuple[str, ...]

    def __str__(self) -> str:
        return f"{interval_text(self.lower, self.upper)} ({_status(self.guaranteed)})"


@dataclass(frozen=True)
class ErrorEstimate:
    """A bound on the norm of u - u_h.

    Attributes:
        bound: The bound.
        indicators: A DG0 function; the squares of its owned values sum to ``bound**2``.
        terms: The parts of the bound.
        guaranteed: Whether every assumption of the theorem holds, as far as can be checked.
        notes: Why not, and anything else worth knowing.
        relative: ``bound`` over the norm of u_h.
        equation: The problem and its conditions as they were understood, in a few lines.
        consistent: False if u_h's residual dominates, so that it likely solves another problem.
        lower_bound: A number that the error is not below; ``None`` unless asked for.
        quantities: The interval of each quantity, by its name.
    """

    bound: float
    indicators: fem.Function = field(repr=False)
    terms: Terms
    guaranteed: bool
    notes: tuple[str, ...]
    _build_stress: Callable[[], fem.Function] = field(repr=False, compare=False)
    relative: float = math.nan
    equation: str = ""
    consistent: bool = True
    lower_bound: float | None = None
    quantities: Mapping[str, Enclosure] = field(default_factory=dict)

    @cached_property
    def stress(self) -> fem.Function:
        """The equilibrated stress, near nu ∇u, as a tensor DG function. First use is collective."""
        return self._build_stress()

    def plot(self, path: PathLike | None = None) -> "Figure | None":
        """Draw the indicators on the mesh, and those of each quantity. Collective.

        In 3D, each panel shows a cut through the cell with its largest indicator. This needs
        Matplotlib, which the extra ``plot`` installs.

        Args:
            path: The file to save, such as ``"error.png"``; missing folders are made. Without one,
                the figure is pyplot's, so that ``pyplot.show()`` and notebooks show it.

        Returns:
            The figure on rank 0, and ``None`` on the other ranks.
        """
        title = f"Error norm ≤ {rounded_up(self.bound)} ({_status(self.guaranteed)})"
        panels = {f"{name} in {found}": found.indicators for name, found in self.quantities.items()}
        return plot_cell_values({title: self.indicators} | panels, path)

    def write(self, path: PathLike) -> None:
        """Write the mesh and the indicators to a file that ParaView opens. Collective.

        The cell arrays are ``indicators``, and ``indicators_drag`` for a quantity named ``drag``.

        Args:
            path: It ends in ``.pvd`` (VTK), ``.xdmf``, or ``.bp`` if DOLFINx has ADIOS2. Missing
                folders are made.
        """
        fields = {f"indicators_{name}": found.indicators for name, found in self.quantities.items()}
        write_cell_values({"indicators": self.indicators} | fields, path)

    def __str__(self) -> str:
        return as_text(self._headline(), self._lines())

    def _repr_html_(self) -> str:
        return as_html(self._headline(), self._lines())

    def _headline(self) -> str:
        doubt = "" if self.consistent else ", but u_h does not solve the stated problem"
        return f"Velocity error bound {rounded_up(self.bound)} ({_status(self.guaranteed)}){doubt}"

    def _lines(self) -> list[Line]:
        terms = {k: value for k, value in vars(self.terms).items() if value or k != "convection"}
        lines = [Line(name, rounded_up(value)) for name, value in terms.items()]
        if self.lower_bound is not None:
            lines.append(Line("lower bound", rounded_down(self.lower_bound)))
        share = f"{percent_text(self.relative)} of the norm of u_h"
        lines.append(Line("relative", share, self.notes))
        for name, found in self.quantities.items():
            # A quantity repeats the notes that withdraw the bound's guarantee.
            own = tuple(note for note in found.notes if note not in self.notes)
            lines.append(Line(name, str(found), own))
        return lines


def _status(guaranteed: bool) -> str:
    return "guaranteed" if guaranteed else "NOT guaranteed"
