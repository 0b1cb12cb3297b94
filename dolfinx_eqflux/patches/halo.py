"""Exchange of per-cell arrays between neighbouring ranks."""

from mpi4py import MPI

import numpy as np

__all__ = ["Halo"]

_TAG = 7411


class Halo:
    """Copies of other ranks' cells, stored after a rank's own.

    Args:
        comm: The mesh's communicator.
        num_owned: The number of own cells.
        shared: For each rank that may need copies, the own cells to send it.
        sources: The ranks that list this one in their ``shared``.
    """

    def __init__(
        self, comm: MPI.Comm, num_owned: int, shared: dict[int, np.ndarray], sources: list[int]
    ) -> None:
        self.comm, self._num_owned = comm, num_owned
        counts = {rank: np.zeros(1, dtype=np.int64) for rank in sources}
        self._exchange({rank: np.array([len(cells)]) for rank, cells in shared.items()}, counts)
        self.shared = {rank: cells for rank, cells in shared.items() if len(cells)}
        self.copies: dict[int, slice] = {}
        self.num_local = num_owned
        for rank, (count,) in counts.items():
            if count:
                self.copies[rank] = slice(self.num_local, self.num_local + int(count))
                self.num_local += int(count)

    def forward(self, owned: np.ndarray) -> np.ndarray:
        """Extend an array on the own cells by its rows on the copies."""
        if not (self.shared or self.copies):
            return np.ascontiguousarray(owned)
        local = np.empty((self.num_local, *owned.shape[1:]), dtype=owned.dtype)
        local[: self._num_owned] = owned
        self._exchange(
            {rank: local[cells] for rank, cells in self.shared.items()},
            {rank: local[rows] for rank, rows in self.copies.items()},
        )
        return local

    def reverse(self, local: np.ndarray) -> np.ndarray:
        """Add the rows of all copies to their originals, in place; return the own rows."""
        owned = local[: self._num_owned]
        received = {rank: np.empty_like(owned[cells]) for rank, cells in self.shared.items()}
        self._exchange(
            {rank: np.ascontiguousarray(local[rows]) for rank, rows in self.copies.items()},
            received,
        )
        for rank, cells in self.shared.items():
            owned[cells] += received[rank]
        return owned

    def _exchange(self, outgoing: dict[int, np.ndarray], incoming: dict[int, np.ndarray]) -> None:
        requests = [self.comm.Irecv(data, rank, _TAG) for rank, data in incoming.items()]
        requests += [self.comm.Isend(data, rank, _TAG) for rank, data in outgoing.items()]
        MPI.Request.Waitall(requests)
