"""Simulated paths of a random walk with drift."""

from collections.abc import Callable, Iterator

from torch import Tensor


def departures(
    drift: Tensor, shock: Callable[[], Tensor], unseen: Tensor | int, steps: int
) -> Iterator[Tensor]:
    """Yield how far simulated walks are from their expected values in each coming period.

    `drift` is the error of each walk's drift. The walks have already gone through `unseen` periods without
    data.
    """
    walked = unseen * drift + unseen**0.5 * shock()
    for _ in range(steps):
        walked = (walked + drift).add_(shock())
        yield walked
