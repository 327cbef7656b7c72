"""The semiparametric bootstrap of any model (Brouhns, Denuit and Van Keilegom 2005).

Each count of deaths is drawn again as a Poisson variable with the observed count as its mean, and the model
is fitted to each such table.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from mortnet.core.fits import Fits, Separate
from mortnet.core.model import Model
from mortnet.data.container import MortalityData, rates_from
from mortnet.data.implied_counts import with_counts
from mortnet.data.labelled import Label
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, one_line
from mortnet.estimation.batches import Context
from mortnet.estimation.estimate import estimate
from mortnet.estimation.panel import Panel
from mortnet.kernels.batching import chunks
from mortnet.kernels.draws import poisson
from mortnet.notices import Notice

# A replicate holds about this many arrays of the size of its data. The solvers cut their own work to size.
_COPIES = 16


@dataclass
class Replicates:
    """The refits of one population."""

    #: The refits, in the batches in which they were trained.
    batches: list[Fits] = field(default_factory=list)
    #: The errors of the refits that failed.
    failures: list[Exception] = field(default_factory=list)

    def notices(self, model: Model) -> list[Notice]:
        """Warn of refits that failed, and of any that did not converge though the `model` itself did."""
        converged = torch.cat([fits.converged for fits in self.batches])
        of_all = f"of {len(converged) + len(self.failures)} bootstrap refits"
        notices = []
        if self.failures:
            text = f"{len(self.failures)} {of_all} failed, and are left out: {one_line(self.failures[0])}"
            notices.append(Notice("failed_replicates", text))
        if model.converged and (unconverged := int((~converged).sum())):
            text = f"{unconverged} {of_all} did not converge, and their last iterates are used"
            notices.append(Notice("not_converged", text, topic="replicates"))
        return notices


def bootstrapped(
    model: Model, data: Populations, count: int, steps: int, generator: torch.Generator, context: Context
) -> Mapping[Label, Replicates]:
    """Fit the model to `count` resamples of the data, and return the fits that forecast `steps` periods.

    The data must be without their shocks. Several populations are given only if they are fitted jointly.
    """
    context.runner.announce("bootstrap")
    found = {label: Replicates() for label in data}
    replicate_bytes = _COPIES * sum(table.rates.nbytes for table in data.members)
    for chunk in chunks(count, replicate_bytes, context.runner.device):
        panels = [
            Panel(replace(data, members=tuple(resampled(table, generator) for table in data.members)))
            for _ in range(count)[chunk]
        ]
        estimates = estimate(model, panels, context, wanted="points")
        for series, error in estimates.failures.items():
            found[series.label].failures.append(error)
        for batch in estimates.batches:
            fits = batch.for_horizon(steps, context).fits
            if not batch.joints:
                found[batch.series[0].label].batches.append(fits)
                continue
            for at, series in enumerate(batch.series):
                own = Separate([fits[at]], [data[series.label]], torch.device("cpu"))
                found[series.label].batches.append(own)
    _check_enough([*found.values()], count)
    return found


def resampled(data: MortalityData, generator: torch.Generator) -> MortalityData:
    """Return the table with its deaths drawn again. A table of rates is drawn by its implied counts."""
    counted = with_counts(data)
    observed = torch.from_numpy(np.where(data.missing, 0.0, np.asarray(counted.deaths)))
    deaths = np.where(data.missing, np.asarray(counted.deaths), poisson(observed, generator).numpy())
    rates = np.where(data.missing, np.nan, rates_from(deaths, np.asarray(counted.exposure)))
    return replace(data, rates=rates, deaths=None if data.deaths is None else deaths, qx=None)


def _check_enough(replicates: Sequence[Replicates], count: int) -> None:
    for own in replicates:
        if 2 * len(own.failures) > count:
            reason = one_line(own.failures[0])
            raise MortnetError(f"{len(own.failures)} of {count} bootstrap refits failed: {reason}")
