"""How many CPU threads mortnet's work takes. Importing this module does not import torch.

By default torch and BLAS start a thread for each core, and those threads spin while they wait for each other.
mortnet's arrays are too small to gain from that, and on a busy machine it makes a fit many times slower. So
each public call runs on one thread, unless the user has chosen a number, and then restores the settings.
"""

import inspect
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Class = TypeVar("_Class", bound=type)

# Whoever sets one of these has chosen the number of threads.
_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
_CHOSEN: ContextVar[int | None] = ContextVar("chosen threads", default=None)
# The threads that the current public call may take for work that does not spin.
_AVAILABLE: ContextVar[int | None] = ContextVar("available threads", default=None)


class _ProgramSettings:
    """The program's own settings, kept for as long as any of its threads is inside a call to mortnet."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls = 0
        self._torch_threads = 1
        self._blas_limit: Any = None

    @contextmanager
    def replaced(self, count: int) -> Iterator[int]:
        """Run on `count` threads, and yield the number that the program had given torch.

        Some libraries keep a number for each calling thread, so every call sets and restores its own.
        """
        import torch

        with self._lock:
            limit = _blas_libraries("scipy.linalg" in sys.modules).limit(limits=count)
            # On a thread's first use, torch gives it the number that any thread set last. Asking now keeps
            # that from undoing the limit later.
            current = torch.get_num_threads()
            if not self._calls:
                self._torch_threads = current
                self._blas_limit = limit
            self._calls += 1
            torch.set_num_threads(count)
        try:
            yield self._torch_threads
        finally:
            with self._lock:
                self._calls -= 1
                torch.set_num_threads(self._torch_threads)
                self._blas_limit.restore_original_limits()


_PROGRAM = _ProgramSettings()


@cache
def _blas_libraries(with_scipy: bool) -> Any:
    """Find the loaded BLAS libraries. The search is repeated once SciPy has loaded its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def chosen_threads(count: int | None) -> Iterator[None]:
    """Make the calls within take this many threads. None leaves the default."""
    token = _CHOSEN.set(count)
    try:
        yield
    finally:
        _CHOSEN.reset(token)


def available_threads() -> int:
    """Return the number of threads for long, independent tasks, which never wait for each other."""
    import torch

    return _AVAILABLE.get() or torch.get_num_threads()


def limit_threads(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a public function run on one thread, or on the number that the user has chosen."""

    @wraps(function)
    def limited(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        chosen = _CHOSEN.get()
        is_nested = _AVAILABLE.get() is not None
        if is_nested or (chosen is None and any(map(os.environ.get, _VARIABLES))):
            return function(*arguments, **keywords)
        with _PROGRAM.replaced(chosen or 1) as usual:
            token = _AVAILABLE.set(chosen or usual)
            try:
                return function(*arguments, **keywords)
            finally:
                _AVAILABLE.reset(token)

    return limited


def limit_threads_of_methods(cls: _Class) -> _Class:
    """Apply `limit_threads` to each public method that a class defines."""
    for name, member in dict(vars(cls)).items():
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(cls, name, limit_threads(member))
    return cls
