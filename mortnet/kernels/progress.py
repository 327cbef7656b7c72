"""What a solver reports while it runs, and how its batch is cut: to fit in memory, and as members finish."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

from torch import Tensor

_Result = TypeVar("_Result")

#: The working memory of one batch. Larger batches are no faster: they only fall out of the cache.
BATCH_BYTES = 512 * 2**20
#: Arrays larger than this fall out of the cache, and their memory is fetched anew from the system each time.
CACHE_BYTES = 8 * 2**20

#: A squared error is a difference of sums of the size of |X|^2: a smaller share of that is rounding.
LOSS_RESOLUTION = 1e-13


@dataclass(frozen=True)
class Progress:
    """The state of one stage of a solver after a run of iterations.

    Figures stay tensors, so that the host waits for them only if they are logged or shown.
    """

    stage: str
    #: Mean loss over the members that were running.
    loss: Tensor
    #: The largest value, over those members, of the quantity that the stopping rule tests.
    change: Tensor | float
    finished: Tensor | int
    members: int
    #: Further quantities to log, by name.
    watched: Mapping[str, Tensor] = field(default_factory=dict)
    #: Whole curves to log, by name, each with its value in every year.
    series: Mapping[str, Mapping[int, float]] = field(default_factory=dict)
    #: All that the solver needs to go on from here, if it can.
    snapshot: Mapping[str, Tensor] | None = None


#: A solver yields after every few milliseconds of work and returns its result.
Solver: TypeAlias = Generator[Progress, None, _Result]


def marked(mask: Tensor) -> Tensor:
    """Its positions. The host waits for their number once, and would for every tensor indexed by the mask."""
    return mask.flatten().nonzero().view(-1)


def chunks(members: int, bytes_each: int, budget: int | None = None) -> list[slice]:
    """Nearly equal slices of a batch, each within the memory budget, or a smaller one."""
    count = -(-members // max(1, min(BATCH_BYTES, budget or BATCH_BYTES) // bytes_each))
    return [slice(members * i // count, members * (i + 1) // count) for i in range(count)]
