"""What surrounds a public call: a limit on BLAS threads, timers, and word of what takes long."""

import functools
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar

from mpi4py import MPI

from dolfinx import common, jit
from numba.core import event
from threadpoolctl import ThreadpoolController

__all__ = ["phase", "public_call"]

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)
# A call shows its phases once it has run for this many seconds.
_LONG = 1.0
_NOTICE = (
    "dolfinx_eqflux: compiling. The first call with new elements or data may take a minute "
    "longer; later calls and runs reuse the code.\n"
)
_CLEAR_LINE = "\r\033[K"


class _Call(event.Listener):
    """The reports of one public call. It listens to numba, and watches FFCx's cache folder."""

    announced = False

    def __init__(self, function: Callable[..., object]) -> None:
        self._name, self._logger = function.__name__, logging.getLogger(function.__module__)
        self._start, self._cache_time, self._shown = time.monotonic(), _cache_time(), False

    def begin(self, name: str) -> None:
        self._logger.info("%s: %s", self._name, name)
        if not _Call.announced and _cache_time() != self._cache_time:
            self._announce()
        if time.monotonic() - self._start >= _LONG and sys.stderr and sys.stderr.isatty():
            _write(f"{_CLEAR_LINE}{self._name}: {name} ...")
            self._shown = True

    def clear(self) -> None:
        if self._shown:
            _write(_CLEAR_LINE)
        self._shown = False

    def on_start(self, _: event.Event) -> None:
        self._announce()

    def on_end(self, _: event.Event) -> None:
        """Numba asks for both ends of a compilation."""

    def _announce(self) -> None:
        if not _Call.announced:
            _Call.announced = True
            self.clear()
            _write(_NOTICE)


_running: ContextVar[_Call | None] = ContextVar("running", default=None)


def public_call[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Run a function with one BLAS thread, and report its compiling and its phases on rank 0.

    A public call inside another counts as part of the outer one. Nothing here is collective.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with ExitStack() as stack:
            if _running.get() is None:
                call = _Call(function)
                stack.callback(_running.reset, _running.set(call))
                stack.callback(call.clear)
                stack.enter_context(event.install_listener("numba:compile", call))
                stack.enter_context(_one_thread())
            return function(*args, **kwargs)

    return wrapped


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Log and show one step of the running public call, and time it as ``eqflux: <name>``."""
    if (call := _running.get()) is not None:
        call.begin(name)
    with common.Timer(f"eqflux: {name}"):
        yield


def _one_thread() -> AbstractContextManager[object]:
    """The matrices are small, so BLAS threads only take the other ranks' cores."""
    if any(os.environ.get(name) for name in _THREAD_VARIABLES):
        return nullcontext()
    return _libraries().limit(limits=1, user_api="blas")


@functools.cache
def _libraries() -> ThreadpoolController:
    """The search takes milliseconds, and importing the package loads every BLAS that it uses."""
    return ThreadpoolController()


def _cache_time() -> int | None:
    try:
        return os.stat(jit.get_options()["cache_dir"]).st_mtime_ns
    except OSError:
        return None


def _write(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0 and sys.stderr:
        print(text, end="", file=sys.stderr, flush=True)
