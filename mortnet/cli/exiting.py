"""Ends the command's process without dismantling the libraries, which takes longer than writing a report."""

import atexit
import os
import sys
import sysconfig
from pathlib import Path

import mortnet


class QuickExit:
    """Ends the process after all the other exit handlers, in place of Python's teardown of its modules.

    Make it before anything else registers a handler, since the first to be registered runs last.
    """

    def __init__(self) -> None:
        #: The command's exit status. While it is None, Python ends in its usual way.
        self.status: int | None = None
        atexit.register(self._end)

    def _end(self) -> None:
        # The teardown closes any file that the user's own model or callback has left open.
        if self.status is None or _has_own_code():
            return
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        except (OSError, ValueError, AttributeError):
            # A stream is closed or absent, which Python's own exit deals with.
            return
        os._exit(self.status)


def _has_own_code() -> bool:
    """Return whether the process has run any code but that of Python, its installed packages and mortnet."""
    known = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), str(Path(mortnet.__file__).parent))
    script = getattr(sys.modules["__main__"], "__file__", "")
    if not (script.startswith(known) or Path(script).name == "mortnet"):
        return True
    # In a checkout, the configs lie beside the package.
    modules = [module for name, module in [*sys.modules.items()] if name not in ("__main__", "mortnet.conf")]
    files = [getattr(module, "__dict__", {}).get("__file__") for module in modules]
    return any(
        isinstance(file, str) and not file.startswith(known) and Path(file).is_absolute() for file in files
    )
