"""Weighted compositional principal components of a life table's deaths."""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from hashlib import sha256
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mortnet.core.batch import Run
from mortnet.core.batched import BatchedModel, State
from mortnet.core.description import Description
from mortnet.core.model import Draws, antithetic, without_gradients
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.kernels.batching import CACHE_BYTES, chunks
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.progress import Progress, Solver
from mortnet.kernels.scaling import unit
from mortnet.kernels.tracking import in_inference_mode
from mortnet.modelling.indices import is_refit
from mortnet.models.coda.bootstrap import drawn_years, resampled_departures
from mortnet.models.coda.composition import Composition, PartAxis
from mortnet.models.coda.description import CoDaDescription
from mortnet.models.coda.kappa import best_kappa, kappa_grid, score_model, validation_errors
from mortnet.models.coda.settings import CoDaSettings
from mortnet.nn.pca import decaying_weights, weighted_components
from mortnet.series.arima import Arima, newest

_SEXES = (None, "male", "female", "total")
_ARIMA = "arima_"


class CoDa(BatchedModel):
    """Shang and Haberman (2023). With d the life table's deaths, and weights kappa (1 - kappa)^(n - t),

        log d(x, t) = weighted mean(x) + sum_k basis_k(x) score_k(t) + a constant that makes d sum to one

    Each horizon may have its own kappa, and so its own fit: a stage. The last stage serves all later steps,
    and the first gives the fitted rates.
    """

    name = "coda"
    Settings = CoDaSettings
    settings: CoDaSettings
    estimated = ("mean", "basis", "scores", "arima_mean", "arima_ar", "arima_ma")
    shared = ("ages", "widths", "sex")
    passes_gradients = True

    #: These tensors, like the parts of the scores' ARIMA, are [..., stage, ...]. The last part of `mean` and
    #: `basis` is the log rate of an open age group, which d does not determine.
    kappa: Tensor
    mean: Tensor
    basis: Tensor
    scores: Tensor
    #: The observed log shares and their Poisson variances, each [..., part, year].
    log_share: Tensor
    noise: Tensor
    validation: Tensor  # [..., kappa, step]
    present: Tensor  # [..., year]
    ages: Tensor  # [age]
    widths: Tensor  # [age]
    sex: Tensor

    @in_inference_mode
    def solve_batch(self, windows: Windows, variants: Sequence[CoDaSettings], run: Run) -> Solver[State]:
        settings = self.settings
        axes = windows.axes
        sex = windows.data[0].sex
        zero_share = None if isinstance(settings.zeros, str) else settings.zeros
        # The fewest deaths are a threshold, and so have no gradient.
        fewest_deaths = without_gradients(self).settings.fewest_deaths
        table = Composition.of(windows, PartAxis(axes.ages, axes.age_widths, sex), zero_share, fewest_deaths)
        earlier = run.previous if is_refit(self, windows, run) else None
        kappa, validation = yield from self._kappas(windows, table)
        rank, chosen_on = (self._rank, None) if earlier is None else earlier._choices(kappa.shape[1])
        window = torch.arange(len(windows), device=windows.device).repeat_interleave(kappa.shape[1])
        present = windows.present[window]
        open_rate = table.last_rate
        weight = decaying_weights(kappa.flatten(), present)
        components = weighted_components(table.log_share, window, weight, rank)
        arima = score_model(components, present, windows.length[window], settings.extrapolation, chosen_on)
        mean, slope = _regressed(open_rate[window], components.scores, weight)
        staged = {
            "mean": torch.cat([components.mean, mean], 1),
            "basis": torch.cat([components.basis, slope], 2),
            "scores": interpolate(components.scores, present[:, None], extend=True),
        } | {_ARIMA + name: part.unflatten(0, (len(window), -1)) for name, part in arima.parts().items()}
        state = {name: part.unflatten(0, kappa.shape) for name, part in staged.items()} | {
            "kappa": kappa,
            "log_share": torch.cat([table.log_share, open_rate[:, None]], 1),
            "noise": torch.cat([table.noise, 0 * open_rate[:, None]], 1),
            "validation": validation,
            "present": windows.present,
            "ages": windows.length.new_tensor(axes.ages),
            "widths": kappa.new_tensor(axes.age_widths),
            "sex": windows.length.new_tensor(_SEXES.index(sex)),
            "converged": windows.length > 0,
            "iterations": torch.ones_like(windows.length),
        }
        residual = table.log_share[window] - components.at(components.scores)
        loss = (residual.square() * weight[:, None]).sum(2).mean()
        yield Progress("coda", loss, 0.0, 1, 1, iterate=lambda: state)
        return state

    def _kappas(self, windows: Windows, table: Composition) -> Solver[tuple[Tensor, Tensor]]:
        """Return the kappas [window, stage], and the validation errors by which any were chosen.

        A chosen kappa lies between the points of the grid, so it too is differentiable in the data.
        """
        given = self.settings.kappa if self.settings.weighting == "geometric" else 0
        if not isinstance(given, str):
            kappa = torch.as_tensor(given, dtype=table.noise.dtype, device=windows.device)
            return kappa.view(1, -1).expand(len(windows), -1), kappa.new_zeros(len(windows), 0, 0)
        validation = yield from self._validated(windows, table)
        return torch.stack([best_kappa(errors) for errors in validation]), validation

    def _choices(self, stages: int) -> tuple[Tensor, Tensor]:
        """Return the ranks [stage] that a refit keeps, and the scores on which it chooses any ARIMA orders.

        A refit with one kappa in the place of several keeps the choices of the first stage.
        """
        return self.length.new_tensor(self.ranks[:stages]), self.scores.detach()[:stages]

    @property
    def _rank(self) -> int | None:
        return None if isinstance(self.settings.rank, str) else self.settings.rank

    def _validated(self, windows: Windows, table: Composition) -> Solver[Tensor]:
        """Return the validation error [window, kappa, step] of each kappa on the grid."""
        settings = self.settings
        most = windows.axes.steps(settings.validation_years)
        errors = table.noise.new_full((len(windows), len(kappa_grid(table.noise)), most), torch.nan)
        for window, data in enumerate(windows.data):
            end = np.inf if isinstance(settings.validation_end, str) else settings.validation_end
            years = int((data.years <= end).sum())
            if steps := min(most, years // 2):
                log_share, observed, present = (
                    part[window, ..., :years] for part in (table.log_share, table.observed, windows.present)
                )
                # Windows that end their validation in the same year mostly have the same table up to it.
                values = torch.cat([log_share, observed, present[None]]).detach().cpu()
                content = sha256(values.numpy().tobytes())
                how = steps, self._rank, settings.extrapolation
                if (key := ("kappa", content.digest(), how)) not in windows.memo:
                    windows.memo[key] = validation_errors(log_share, observed, present, *how)
                errors[window, :, :steps] = windows.memo[key][settings.criterion]
                yield Progress("kappa", errors[window].amin(0).nanmean(), 0.0, window + 1, len(windows))
        return errors[..., : max(1, int(errors.isfinite().any(1).cumsum(1).argmax(1).max()) + 1)]

    @property
    def part_axis(self) -> PartAxis:
        return PartAxis(tuple(self.ages.tolist()), tuple(self.widths.tolist()), _SEXES[int(self.sex)])

    @property
    def ranks(self) -> list[int]:
        """The number of components in each stage of one fit."""
        return (self.basis != 0).any(2).sum(1).clamp(min=1).tolist()

    def _first(self, name: str) -> Tensor:
        """Return the first stage of the tensor of that name."""
        return getattr(self, name).select(self.length.ndim, 0)

    def _parts(self, scores: Tensor) -> Tensor:
        """Return the parts [..., part, n] that the first stage's scores [..., component, n] give."""
        return self._first("mean")[..., None] + self._first("basis").mT @ scores

    def arima(self) -> Arima:
        """Return the ARIMA of the first stage's scores. Its members are the components of all the fits."""
        parts = {
            field.name: self._first(_ARIMA + field.name).flatten(0, self.length.ndim)
            for field in fields(Arima)
        }
        # The recent values are taken from the scores again, so that a forecast follows any change in them.
        scores = self._first("scores")
        length = self.length.view(-1).repeat_interleave(scores.shape[-2])
        recent = newest(scores.flatten(0, -2), length, parts["recent_values"].shape[1])
        return Arima(**parts | {"recent_values": recent})

    def _log_rates(self, parts: Tensor) -> Tensor:
        """Convert parts [..., part, n] to log rates [..., cause, age, n]."""
        return self.part_axis.log_rates(parts.mT[..., :-1], parts[..., -1, :]).movedim(-3, -1)

    def in_sample(self) -> Tensor:
        return self._log_rates(self._parts(self._first("scores")))

    def _ahead(self, steps: int) -> Tensor:
        """Return the forecast parts [..., part, step]."""
        return self._parts(self.arima().forecast(steps).view(*self.length.shape, -1, steps))

    def project(self, steps: int) -> Tensor:
        return self._log_rates(self._ahead(steps))

    def stages(self, steps: int) -> list[tuple[Self, range]]:
        names = ["kappa", "mean", "basis", "scores", *(_ARIMA + field.name for field in fields(Arima))]
        last = min(steps, self.kappa.shape[-1]) - 1
        axis = self.length.ndim
        spans = [*(range(stage, stage + 1) for stage in range(last)), range(last, steps)]
        return [
            (self.view({name: getattr(self, name).narrow(axis, own.start, 1) for name in names}), own)
            for own in spans
        ]

    @antithetic
    def sample(self, draws: Draws) -> Iterator[Tensor]:
        """Yield bootstrap errors, drawn by the years' weights.

        They are past errors of the scores, plus whole residual curves less their Poisson noise.
        """
        steps = draws.steps
        pairs = draws.pairs
        generator = draws.generator
        # The squares are the weights under which the components fit best.
        weight = unit(decaying_weights(self.kappa[:1], self.present[None])[0]).square()
        residual = (self.log_share - self._parts(self.scores[0])).where(weight > 0, 0.0)
        kept = (1 - (self.noise @ weight) / (residual.square() @ weight)).nan_to_num(0, 0, 0).clamp(min=0)
        curves = (residual * kept.sqrt()[:, None]).T
        # Components that only other fits have are left out, since they would shift the random draws.
        rank = self.ranks[0]
        arima = Arima(**{name: part[:rank] for name, part in self.arima().parts().items()})
        departures = resampled_departures(arima, weight, steps, pairs, generator)
        for central, departure in zip(self._ahead(steps).T, departures.unbind(1), strict=True):
            years = drawn_years(weight, pairs, generator)
            errors = curves.new_empty(pairs, *draws.credible.shape)
            for block in chunks(pairs, central.nbytes, central.device, CACHE_BYTES):
                error = departure.T[block] @ self.basis[0, :rank] + curves[years[block]]
                rates = self._log_rates(torch.cat([central[None], central + error])[..., None])[..., 0]
                errors[block] = rates[1:] - rates[0]
            yield errors * draws.credible

    def describe(self, data: MortalityData) -> Description:
        return CoDaDescription(self, data)


def _regressed(series: Tensor, scores: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Regress a series on the scores, by least squares under the squared weights.

    Return the mean [member, 1] and the loadings [member, component, 1] that it would have as one more part
    with no influence on the components.
    """
    mean = (series * weight).sum(1, keepdim=True)
    rest = (series - mean) * weight
    slopes = []
    # The scores are orthogonal, but a small one only to within the rounding of the first.
    for score in (scores * weight[:, None]).unbind(1):
        size = score.square().sum(1, keepdim=True)
        slopes.append((score * rest).sum(1, keepdim=True) / size.where(size > 0, 1.0))
        rest = rest - slopes[-1] * score
    return mean, torch.stack(slopes, 1)
