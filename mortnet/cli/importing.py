"""Imports the large libraries without the garbage collector, which otherwise takes a third of their time."""

import gc
import sys
from importlib import import_module

# Between two collections. Python's own 700 makes it search each file's rows many times over.
_NEW_OBJECTS = 50_000


def import_for_good(name: str) -> None:
    """Import a module, and spare the garbage collector its objects, which live as long as the process.

    That is for the command to decide: the library leaves its user's collector alone.
    """
    if name in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        import_module(name)
    finally:
        gc.freeze()
        gc.set_threshold(_NEW_OBJECTS)
        gc.enable()
