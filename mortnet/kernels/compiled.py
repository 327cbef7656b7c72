"""Loops that a CPU runs as machine code, one fit at a time, where tensor operations are too small to pay.

Numba compiles a loop when it is first called, and keeps the result on disk until the loop's own file changes.
So a loop calls only those of its file, and is given the constants of other files as arguments.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numpy as np

from mortnet.threads import available_threads

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them use vector instructions. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def loop(function: _Function) -> _Function:
    """Return the function as Numba will compile it, with a cache on disk if one can be written."""
    from numba import njit

    try:
        return cast(_Function, njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        # There is no folder to write to, so each process compiles for itself.
        return cast(_Function, njit(**_OPTIONS)(function))


def in_threads(work: Callable[[np.ndarray], object], members: np.ndarray) -> None:
    """Deal the members out to the available threads. Neighbours take about equally long."""
    count = min(available_threads(), len(members))
    if count < 2:
        work(members)
        return
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(work, (members[first::count].copy() for first in range(count))))
