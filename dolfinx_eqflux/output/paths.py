"""Work with files on rank 0, so that a failure raises on every rank."""

import os
from collections.abc import Callable, Collection
from pathlib import Path

from mpi4py import MPI

__all__ = ["PathLike", "on_root", "writable_path"]

type PathLike = str | os.PathLike[str]


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T | None:
    """Run a task on rank 0 and return its result there. Its error is raised on every rank."""
    result, failure = None, None
    if comm.rank == 0:
        try:
            result = task()
        except Exception as error:
            failure = error
    # An arbitrary exception may not survive pickling, but its nearest built-in class does.
    kinds = [kind for kind in type(failure).__mro__ if kind.__module__ == "builtins"]
    kind, message = comm.bcast((kinds[0], str(failure)) if failure else (None, ""))
    if failure:
        raise failure
    if kind:
        raise kind(message)
    return result


def writable_path(comm: MPI.Comm, path: PathLike, suffixes: Collection[str]) -> Path:
    """Rank 0's path, once its folder exists and the file can be written. Collective.

    DOLFINx's writers hang, or write nothing in silence, if only some ranks fail to open a file.
    """

    def check() -> Path:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be a string or a Path, not {type(path).__name__}.")
        file = Path(path).expanduser()
        if file.suffix not in suffixes:
            raise ValueError(f"path must end in one of {', '.join(suffixes)}, but is '{file}'.")
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            if not os.access(file.parent, os.W_OK):
                raise PermissionError("its folder is read-only")
            if file.suffix != ".bp":  # That format is a folder.
                existed = os.path.lexists(file)
                file.open("ab").close()
                if not existed:
                    file.unlink()
        except OSError as error:
            message = f"path '{file}' cannot be written ({error}); choose another."
            raise type(error)(message) from error
        return file

    return comm.bcast(on_root(comm, check))
