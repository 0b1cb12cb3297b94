"""How the loops over cells and patches are compiled."""

from collections.abc import Callable
from typing import Any

import numba

__all__ = ["inline", "kernel"]

# Reassociation lets sums vectorise. NaNs must still propagate: they report a failed pivot.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}

# For a kernel's helpers, which become part of its code.
inline = numba.njit(forceinline=True, **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on its first call, and keep the code on disk if a folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba's way to say that none is.
        return numba.njit(**_OPTIONS)(function)
