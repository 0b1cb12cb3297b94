"""The suprema on the regular simplex of unit edge, as Rayleigh-Ritz gives them.

``derivation.py`` and ``strain_derivation.py`` derive them, and docs/constants.md defines them.
"""

from typing import NamedTuple

__all__ = [
    "KORN_VALUES",
    "RITZ_DEGREES",
    "RITZ_VALUES",
    "STRAIN_VALUES",
    "Constants",
    "KornConstants",
    "StrainConstants",
]


class Constants(NamedTuple):
    """Suprema over divergence-free v with ‖∇v‖ = 1 on the regular simplex of unit edge.

    Attributes:
        cell: Of ‖e‖, where e is the potential of v - I_RT v.
        facet: Of the norm of e's tangential trace on the whole boundary.
        rough: Of ‖v - I_RT v‖.
    """

    cell: float
    facet: float
    rough: float


class StrainConstants(NamedTuple):
    """Suprema over all u with ‖∇u + ∇uᵀ‖ = √2 on the regular simplex of unit edge.

    Attributes:
        projected: For each rank from 1 to d, the cell, facet and rough constants of the
            divergence-free part of Πu, over all orthogonal projectors Π of that rank.
        trace: Of ‖(1 - π_k) u‖_F (|T| / |F|)^½.
    """

    projected: tuple[tuple[float, ...], ...]
    trace: float


class KornConstants(NamedTuple):
    """Suprema over the u with ‖∇u + ∇uᵀ‖ = √2 that are orthogonal to the rigid motions.

    Attributes:
        cell: Of ‖u‖ on the regular simplex of unit edge.
        trace: Of ‖u‖_F (|T| / |F|)^½.
    """

    cell: float
    trace: float


# By dimension, the degree of the polynomials over which the suprema were taken.
RITZ_DEGREES = {2: 32, 3: 14}
KORN_VALUES = {2: KornConstants(0.2683356, 0.6618349), 3: KornConstants(0.2519610, 0.5247625)}
# By dimension and order.
RITZ_VALUES = {
    (2, 1): Constants(0.0273092, 0.0647834, 0.1808391),
    (2, 2): Constants(0.0122140, 0.0364382, 0.1191046),
    (2, 3): Constants(0.0075835, 0.0223019, 0.0936824),
    (2, 4): Constants(0.0048746, 0.0165957, 0.0745448),
    (2, 5): Constants(0.0036021, 0.0125552, 0.0638649),
    (2, 6): Constants(0.0026535, 0.0102830, 0.0545706),
    (2, 7): Constants(0.0021233, 0.0084895, 0.0486705),
    (2, 8): Constants(0.0016818, 0.0072862, 0.0431639),
    (3, 1): Constants(0.0182238, 0.0643503, 0.1475614),
    (3, 2): Constants(0.0097038, 0.0352461, 0.1057646),
    (3, 3): Constants(0.0058950, 0.0240006, 0.0830430),
    (3, 4): Constants(0.0040442, 0.0178364, 0.0680935),
    (3, 5): Constants(0.0029519, 0.0141169, 0.0581858),
}
STRAIN_VALUES = {
    (2, 1): StrainConstants(
        ((0.0437786, 0.1050714, 0.2967574), (0.0308704, 0.0834409, 0.2203567)), 0.4330064
    ),
    (2, 2): StrainConstants(
        ((0.0193913, 0.0480760, 0.1907028), (0.0144859, 0.0442296, 0.1474696)), 0.3164514
    ),
    (2, 3): StrainConstants(
        ((0.0107886, 0.0276711, 0.1377174), (0.0087595, 0.0239778, 0.1056006)), 0.2578737
    ),
    (2, 4): StrainConstants(
        ((0.0068220, 0.0180135, 0.1066588), (0.0055617, 0.0171234, 0.0840405)), 0.2218838
    ),
    (2, 5): StrainConstants(
        ((0.0046849, 0.0127884, 0.0864956), (0.0040472, 0.0119755, 0.0696866)), 0.1988365
    ),
    (2, 6): StrainConstants(
        ((0.0034091, 0.0096748, 0.0724557), (0.0029351, 0.0096663, 0.0595444)), 0.1830581
    ),
    (2, 7): StrainConstants(
        ((0.0025896, 0.0076708, 0.0621772), (0.0023317, 0.0076717, 0.0523834)), 0.1714818
    ),
    (2, 8): StrainConstants(
        ((0.0020332, 0.0063722, 0.0543594), (0.0018240, 0.0065598, 0.0463736)), 0.1624139
    ),
    (3, 1): StrainConstants(
        (
            (0.0334076, 0.1146118, 0.2542939),
            (0.0335040, 0.1093028, 0.2563386),
            (0.0298816, 0.0930160, 0.2041424),
        ),
        0.4371352,
    ),
    (3, 2): StrainConstants(
        (
            (0.0156413, 0.0596476, 0.1742522),
            (0.0161313, 0.0573435, 0.1759644),
            (0.0140602, 0.0531428, 0.1406292),
        ),
        0.3417679,
    ),
    (3, 3): StrainConstants(
        (
            (0.0091085, 0.0380296, 0.1300036),
            (0.0094239, 0.0368025, 0.1318814),
            (0.0082855, 0.0333126, 0.1028411),
        ),
        0.2691335,
    ),
    (3, 4): StrainConstants(
        (
            (0.0059487, 0.0274003, 0.1028504),
            (0.0061780, 0.0268812, 0.1045435),
            (0.0055655, 0.0248057, 0.0832091),
        ),
        0.2341219,
    ),
    (3, 5): StrainConstants(
        (
            (0.0042058, 0.0212262, 0.0844251),
            (0.0043603, 0.0209368, 0.0860121),
            (0.0039956, 0.0184939, 0.0695242),
        ),
        0.2043057,
    ),
}
