"""The cycle of penalised rank-one updates behind PTD and ADAPT (Zhang et al. 2023, Algorithm 1).

With Z the tensor less the other components, and each result scaled to unit length,

    w = prox(Z x1 u x2 v)      u = Z x2 v x3 w      v = prox(Z x1 u x3 w)

is repeated until the mean absolute change of u, v and w is within the tolerance; then the next component
has its turn. Sweeps end when the same mean, over all components, is within the tolerance.
"""

from typing import TYPE_CHECKING

from torch import Tensor

from mortnet.kernels import batching
from mortnet.kernels.batching import CACHE_BYTES, chunks
from mortnet.kernels.progress import Progress, Solver
from mortnet.models.tensor.als import Decomposition, join
from mortnet.models.tensor.batched_cycle import BatchedCycle
from mortnet.models.tensor.components import Components
from mortnet.models.tensor.members import Members, Rules

if TYPE_CHECKING:
    from mortnet.models.tensor.compiled_cycle import CompiledCycle


def penalise(
    tensor: Tensor, missing: Tensor, start: Components, members: Members, rules: Rules
) -> Solver[Decomposition]:
    """Fit every member to its window of `tensor` [window, cause, age, year], from its own `start`.

    The tensor and the start are zero beyond a member's `years`. Cells that are `missing` have no weight.
    """
    kind = _kind_of_cycle(tensor)
    by_window = members.window.argsort(stable=True)
    total = len(by_window)
    done = 0
    parts: list[Decomposition] = []

    def current() -> Decomposition:
        """Return every member's iterate. A member that has not begun is at its start."""
        waiting = by_window[done:]
        unstarted = Decomposition(start.take(waiting), waiting < 0, 0 * waiting)
        return join([*parts, cycle.current, unstarted]).take(by_window.argsort())

    for chunk in chunks(
        total, kind.bytes_each(tensor, missing, start.scale.shape[1]), tensor.device, CACHE_BYTES
    ):
        own = members.take(by_window[chunk])
        first = start.take(by_window[chunk]).up_to(int(own.rank.max()))
        cycle = kind(tensor, missing, first, own, rules)
        done += len(own.window)
        while cycle.running:
            loss, change = cycle.advance()
            yield Progress("penalised", loss, change, done - cycle.running, total, iterate=current)
        parts.append(cycle.current)
    return join(parts).take(by_window.argsort())


def _kind_of_cycle(tensor: Tensor) -> "type[BatchedCycle | CompiledCycle]":
    if not batching.on_host(tensor.device):
        return BatchedCycle
    # Importing the compiler takes a moment, which other models need not wait for.
    from mortnet.models.tensor.compiled_cycle import CompiledCycle

    return CompiledCycle
