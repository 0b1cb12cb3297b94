"""When sweeps no longer pay. Every iterate gives a true bound, so this decides only how sharp."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_eqflux.cells.simplices import Simplices

__all__ = ["Pace", "has_many_cells"]

# Sweeps end when the last one lowers the norm by less than this share. Long runs have plateaus, so
# there the last quarter of the sweeps counts as one.
_PAYS = 0.02
# From this aspect ratio on, they start on a plateau, which takes about this many to leave.
_STRETCHED, _PLATEAU = 8.0, 8
# Up to this aspect ratio they converge fast, and by dimension from this many cells on they are
# costly. They are seen to be fast if each gains less than this share of the one before.
_ROUND, _MANY_CELLS, _FAST = 3.0, {2: 2**14, 3: 2**12}, 0.25


def has_many_cells(cells: Simplices) -> bool:
    """Whether a sweep takes long enough to be worth saving."""
    return bool(cells.msh.topology.index_map(cells.dim).size_global >= _MANY_CELLS[cells.dim])


@dataclass(frozen=True)
class Pace:
    """The rule that ends sweeps.

    Attributes:
        scale: The size of what is added, in squares, to the norm: a gain counts against both.
        stretched: Whether the energy lies in stretched cells.
        haste: A greater gain that ends them too, since the next would be a fraction of it.
        haste_scale: The ``scale`` for that gain.
        near: The norm above which there is no haste.
        most: The most sweeps.
    """

    scale: float = 0.0
    stretched: bool = False
    haste: float = 0.0
    haste_scale: float = 0.0
    near: float = 0.0
    most: int = 200

    def suited(self, cells: Simplices, energies: np.ndarray) -> "Pace":
        """The rule for a field with these energies (n,) in the cells. Collective."""
        aspects = np.sqrt((cells.inverses**2).sum(axis=2).max(axis=1)) * cells.diameters
        moment, total = cells.msh.comm.allreduce(np.array([energies @ aspects, energies.sum()]))
        hasty = has_many_cells(cells) and moment <= _ROUND * total
        return replace(self, stretched=bool(moment > _STRETCHED * total), haste=self.haste * hasty)

    def ends(self, energies: list[float]) -> bool:
        """After the sweeps that left these squared norms, the start's first."""
        count, last = len(energies) - 1, energies[-1]
        if self.stretched and count < _PLATEAU:
            return False
        before = energies[-1 - max(1, count // 4)]
        if last + self.scale**2 > (1 - _PAYS) ** 2 * (before + self.scale**2):
            return True
        if not (self.haste and 0 < last <= self.near**2):
            return False
        norms = np.sqrt(np.add(energies[-3:], self.haste_scale**2))
        *earlier, gain = 1 - norms[1:] / norms[:-1]
        return bool(gain < self.haste and all(gain < _FAST * other for other in earlier))
