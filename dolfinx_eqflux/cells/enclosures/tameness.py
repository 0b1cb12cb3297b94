"""Where the ranges show that an expression has no feature much narrower than a part.

Only a function whose argument varies widely can make such a feature out of low-degree polynomials:
an exponential or a wave over many units, or a root or a quotient by nearing its singularity.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from dolfinx_eqflux.cells.enclosures.models import Model
from dolfinx_eqflux.cells.tape import Tape

__all__ = ["is_tame"]

# By how much each function's argument may vary. Those with poles near the real line allow less.
_SPREADS = {
    **dict.fromkeys(("exp", "sin", "cos", "sinh", "cosh"), 8.0),
    **dict.fromkeys(("tanh", "atan", "erf"), 3.0),
    "logistic": 6.0,
}
# The greatest ratio of the values that a root, a logarithm or a quotient may take in.
_RATIO = 10.0
# The most factors that a product may have: a high power is a narrow peak.
_FACTORS = 100
# A function that varies by less has underflowed.
_NOTHING = 1e-100


def is_tame(tape: Tape, models: Mapping[int, Model], order: Iterable[int]) -> np.ndarray:
    """For each part, from the ranges of the nodes in ``order``."""
    tame: np.ndarray = np.array(True)
    ratios: dict[int, np.ndarray] = {}
    factors: dict[int, float] = {}
    for index in order:
        (kind, operands, _), model = tape.nodes[index], models[index]
        sizes = np.abs(model.interval)
        ratios[index] = np.where(model.low * model.high > 0, sizes.max(0) / sizes.min(0), np.inf)
        factors[index] = min(tape.degrees[index], 1)
        if not (operands and all(operand in ratios for operand in operands)):
            continue
        a, b, first = operands[0], operands[-1], models[operands[0]]
        if kind in ("sum", "product", "division"):
            factors[index] = (
                max(factors[a], factors[b]) if kind == "sum" else factors[a] + factors[b]
            )
            if kind != "sum":
                ratios[index] = np.maximum(ratios[a], ratios[b])
            fine = (factors[index] <= _FACTORS) & ((ratios[b] <= _RATIO) | (kind != "division"))
        elif kind in ("sqrt", "ln", "power"):
            fine = ratios[a] <= _RATIO
            if kind == "power":
                fine &= (models[b].degree == 0) & (ratios[index] <= np.exp(_SPREADS["exp"]))
            if kind != "ln":
                ratios[index] = ratios[a]
        elif kind in _SPREADS:
            fine = (first.high - first.low <= _SPREADS[kind]) | (sizes.max(0) < _NOTHING)
        else:
            # A switch that is decided, or any function that is provably near a polynomial.
            factors[index] = max(factors[operand] for operand in operands)
            fine = model.misfit(8) <= 1e-3 * sizes.max(0)
            fine |= model.regular & (kind in ("conditional", "abs", "minvalue", "maxvalue"))
        tame = tame & fine
    return tame
