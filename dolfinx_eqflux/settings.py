"""The user's choices of how to estimate, checked once."""

import numbers
from dataclasses import dataclass, field

import numpy as np

from dolfinx_eqflux.checks import check_choice, check_count
from dolfinx_eqflux.petsc import Solvers

__all__ = ["Settings"]


@dataclass(frozen=True)
class Settings:
    """The arguments of ``estimate_error`` that do not state the problem."""

    method: str = "local"
    order: int | None = None
    sweeps: int | None = None
    constants: str = "computed"
    inf_sup: float | None = None
    quadrature_degree: int | None = None
    lower: bool = False
    solvers: Solvers = field(default_factory=Solvers)

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("local", "global", "mcs", "classical"))
        check_choice("constants", self.constants, ("computed", "unit"))
        check_count("order", self.order, 1)
        check_count("sweeps", self.sweeps, 0)
        check_count("quadrature_degree", self.quadrature_degree, 1)
        if not isinstance(self.lower, bool | np.bool_):
            raise TypeError(f"lower must be True or False, not {self.lower!r}.")
        inf_sup = self.inf_sup
        if inf_sup is not None and not (isinstance(inf_sup, numbers.Real) and 0 < inf_sup <= 1):
            raise ValueError(f"inf_sup must be a number in (0, 1], or None; not {inf_sup!r}.")
