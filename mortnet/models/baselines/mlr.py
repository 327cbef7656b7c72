"""Multinomial logistic regression of the causes of death on age and time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.core.batch import Run
from mortnet.core.batched import BatchedModel, State
from mortnet.core.description import Description, Factor
from mortnet.core.windows import Windows
from mortnet.data.container import FEWEST_YEARS, MortalityData
from mortnet.data.log_rates import HALF_A_DEATH, gap_warnings
from mortnet.errors import counted
from mortnet.kernels.batching import chunks
from mortnet.kernels.progress import Solver, converted
from mortnet.modelling.counts import filled_deaths, observed_counts, thin_series, thin_warnings
from mortnet.models.baselines.multinomial import Multinomial, fit_multinomial, with_gradients
from mortnet.models.baselines.settings import MultinomialLogitSettings
from mortnet.notices import Notice

# A Newton step holds about this many arrays of the size of the data.
_COPIES = 24


class MultinomialLogit(BatchedModel):
    """Alai, Arnold and Sherris (2015). In each cell, the survivors and the deaths by cause are multinomial:

        log [q_c(x, t) / (1 - sum_j q_j(x, t))] = a_c(x) + b_c(x) t + g_c(x) t^2 + d_c(x) t^3

    Structure 2 ends with b, 3 with g and 4 with d. In structure 1, b is the same at all ages.
    """

    name = "mlr"
    Settings = MultinomialLogitSettings
    settings: MultinomialLogitSettings
    estimated = ("coefficients",)

    #: The coefficients [..., age, cause, power] of a time that runs from -1 to 1 over the fit's window.
    coefficients: Tensor
    within: Tensor  # [..., year]

    @property
    def _terms(self) -> int:
        return max(2, self.settings.structure)

    @property
    def _fewest_years(self) -> int:
        """The years with deaths that a series needs.

        With one for each term, its polynomial cannot diverge.
        """
        return max(FEWEST_YEARS, self._terms)

    @property
    def _lost(self) -> float:
        """The part of a year that the exposure is taken to lack for each death."""
        return 0.5 if self.settings.at_risk == "initial" else 0.0

    def _powers(self, length: Tensor, years: Tensor) -> Tensor:
        """Return the powers [..., 1, power, year] of the scaled time."""
        time = 2 * years.double() / (length[..., None] - 1) - 1
        return time[..., None, None, :] ** torch.arange(self._terms, device=time.device)[:, None]

    def _outcomes(self, windows: Windows) -> Multinomial:
        """Return the deaths and the survivors of each cell, with a weak prior on the thin series."""
        counts = observed_counts(windows)
        deaths, exposure = (
            part.unflatten(0, (len(windows), -1)) for part in (counts.deaths, counts.exposure)
        )
        total = filled_deaths(windows, deaths, exposure).sum(1, keepdim=True)
        survivors = exposure.amax(1, keepdim=True) + (self._lost - 1) * total
        # Exactly one death is common, and there `minimum`, unlike `clamp`, has the mean of the two slopes.
        survivors = survivors.maximum((total / 2).minimum(torch.full_like(total, HALF_A_DEATH)))
        thin, prior_log_odds = thin_series(deaths, survivors * (exposure > 0), self._fewest_years)
        prior_deaths = (
            thin * windows.within[:, None, None].to(deaths) * HALF_A_DEATH / windows.length.view(-1, 1, 1, 1)
        )
        years = torch.arange(deaths.shape[3], device=windows.device) * windows.within
        parts = {
            "deaths": deaths,
            "known": exposure > 0,
            "prior_deaths": prior_deaths,
            "prior_log_odds": prior_log_odds,
            "survivors": survivors,
        }
        by_age = {name: part.transpose(1, 2) for name, part in parts.items()}
        return Multinomial(**by_age, powers=self._powers(windows.length, years))

    @torch.inference_mode()
    def solve_batch(
        self, windows: Windows, variants: Sequence[MultinomialLogitSettings], run: Run
    ) -> Solver[State]:
        settings = self.settings
        outcomes = self._outcomes(windows)
        fits: list[Sequence[Tensor]] = []

        def state_of(*latest: Sequence[Tensor]) -> State:
            names = "coefficients", "converged", "iterations"
            state = dict(zip(names, map(torch.cat, zip(*fits, *latest, strict=True)), strict=True))
            return state | {"within": windows.within}

        limits = settings.structure == 1, settings.tolerance, settings.max_iterations
        for batch in chunks(len(windows), _COPIES * outcomes.deaths[0].nbytes, windows.device):
            start = pad(outcomes.prior_log_odds[batch], (0, self._terms - 1))
            solver = fit_multinomial(outcomes.take(batch), start, *limits)
            fits.append((yield from converted(solver, state_of)))
        return state_of()

    def with_gradients(self, windows: Windows) -> State:
        shared_slope = self.settings.structure == 1
        return {"coefficients": with_gradients(self._outcomes(windows), self.coefficients, shared_slope)}

    def _log_rates(self, years: Tensor) -> Tensor:
        """Return the log central rates in these years. A probability q is the rate q / (1 - lost q)."""
        link = (self.coefficients @ self._powers(self.length, years)).transpose(-3, -2)
        dying = link.logsumexp(-3, keepdim=True) + np.log(1 - self._lost)
        return link - dying.logaddexp(torch.zeros_like(dying))

    def in_sample(self) -> Tensor:
        return self._log_rates(torch.arange(self.within.shape[-1], device=self.length.device))

    def project(self, steps: int) -> Tensor:
        return self._log_rates(self.length[..., None] + torch.arange(steps, device=self.length.device))

    def describe(self, data: MortalityData) -> Description:
        return _Description(self, data)


class _Description(Description):
    model: MultinomialLogit

    def factors(self) -> list[Factor]:
        values = self.model.coefficients.transpose(0, 1)
        powers = tuple(range(self.model._terms))
        return [Factor("coefficient", ("cause", "age", "component"), values, powers)]

    def summary(self) -> dict[str, Any]:
        model = self.model
        ages, causes, terms = self.model.coefficients.shape
        outcomes = model._outcomes(Windows([self.data], model.length.device))
        return {
            "deviance": float(outcomes.deviance(model.coefficients @ outcomes.powers)),
            "n_parameters": causes * (ages + 1 if model.settings.structure == 1 else ages * terms),
        }

    def warnings(self) -> list[str]:
        messages: list[str] = [*gap_warnings(self.data), *thin_warnings(self.data, self.model._fewest_years)]
        limit = 1 / (1 - self.model._lost)
        if full := int((np.nansum(self.data.rates, 0) >= limit).sum()):
            text = (
                f"a rate of {limit:g} or more leaves no survivor in {counted(full, 'cell')}; "
                "up to half of one is added"
            )
            messages.append(Notice("high_rates", text, topic="no_survivors"))
        return messages
