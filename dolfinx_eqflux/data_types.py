"""The types of the data that users pass."""

from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

__all__ = ["PetscOptions", "ScalarData", "VectorData"]

#: A number, or a scalar UFL expression, ``Function`` or ``Constant``.
type ScalarData = float | Expr | fem.Function | fem.Constant
#: A vector UFL expression, ``Function`` or ``Constant``; its components; or ``None`` for zero.
type VectorData = Expr | fem.Function | fem.Constant | Sequence[ScalarData] | np.ndarray | None
#: PETSc's options by name, with no dash and no prefix.
type PetscOptions = Mapping[str, str | float | None]
