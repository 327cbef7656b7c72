"""A progress bar for work that goes through many populations."""

from collections.abc import Collection, Iterable
from typing import TypeVar

_Item = TypeVar("_Item")
# With fewer populations than this, the work ends before a bar could be read.
_FEWEST = 10


def tracked(items: Collection[_Item], description: str, *, shown: bool) -> Iterable[_Item]:
    """Return the items, with a bar on standard error that follows them if it is `shown`."""
    if not shown or len(items) < _FEWEST:
        return items
    from rich.console import Console
    from rich.progress import track

    return track(items, description, total=len(items), console=Console(stderr=True))
