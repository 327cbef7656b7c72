"""The product-ratio model, in which all causes come to share one trend."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortnet.core.batch import Run
from mortnet.core.batched import State
from mortnet.core.description import Description, Factor, rank_warnings
from mortnet.core.joint import JointModel
from mortnet.core.pools import pooled
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.labelled import gathered
from mortnet.data.log_rates import gap_warnings, interpolation_warnings, log_rates
from mortnet.data.populations import Populations
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.progress import Progress, Solver
from mortnet.kernels.tracking import in_inference_mode
from mortnet.modelling.across import AcrossPopulations, as_table
from mortnet.modelling.indices import IndexModel, earlier_tensor
from mortnet.models.baselines.settings import ProductRatioSettings
from mortnet.nn.pca import weighted_components
from mortnet.series.arfima import arfima_forecast, arfima_sd


class ProductRatio(IndexModel):
    """Hyndman, Booth and Yasmeen (2013), with causes in the place of their populations.

        log m(c, x, t) = log p(x, t) + log r(c, x, t)

    log p is the mean over the causes. It and each log r are a level and principal components. The scores of
    p go on as `extrapolation` says, and those of each r revert to their mean as an ARFIMA.
    """

    name = "product_ratio"
    Settings = ProductRatioSettings
    settings: ProductRatioSettings
    estimated = ("product_level", "product_age", "product_year", "ratio_level", "ratio_age", "ratio_year")
    passes_gradients = True

    #: The second axis of [..., surface, ...] has one surface for the product, and one for each cause's ratio.
    product_level: Tensor
    product_age: Tensor
    product_year: Tensor
    ratio_level: Tensor
    ratio_age: Tensor
    ratio_year: Tensor
    #: Only in a refit that is being differentiated: the scores on which the ARFIMA's d and orders are chosen.
    ratios_chosen_on: Tensor

    @in_inference_mode
    def solve_batch(
        self, windows: Windows, variants: Sequence[ProductRatioSettings], run: Run
    ) -> Solver[State]:
        product = windows.log_rate.mean(1, keepdim=True)
        present = windows.present.to(windows.log_rate)
        state = {"converged": windows.length > 0, "iterations": torch.ones_like(windows.length)}
        for name, surfaces, rank in (
            ("product", product, self.settings.rank),
            ("ratio", windows.log_rate - product, self.settings.ratio_rank),
        ):
            weight = (present / present.sum(1, keepdim=True)).repeat_interleave(surfaces.shape[1], 0)
            each = torch.arange(len(weight), device=windows.device)
            components = weighted_components(surfaces.flatten(0, 1), each, weight, rank)
            shape = surfaces.shape[:2]
            scores = windows.interpolate_years(
                components.scores.view(len(windows), -1, components.scores.shape[2])
            )
            state |= {
                f"{name}_level": components.mean.unflatten(0, shape),
                f"{name}_age": components.basis.unflatten(0, shape),
                f"{name}_year": scores.unflatten(1, (shape[1], -1)),
            }
        error = (self.view(state).in_sample() - windows.log_rate).square().mean((1, 2))
        loss = (error * present).sum() / present.sum()
        yield Progress("svd", loss, 0.0, len(windows), len(windows), iterate=lambda: state)
        earlier = earlier_tensor(self, "ratio_year", windows, run)
        if earlier is not None and earlier.shape == state["ratio_year"].shape:
            state["ratios_chosen_on"] = earlier
        return state | self.earlier_index("product_year", state, windows, run)

    def _log_rates(self, product: Tensor, ratio: Tensor) -> Tensor:
        """Return the log rates for scores [..., surface, component, n].

        The ratios are made to multiply to one.
        """
        ratio = self.ratio_level[..., None] + self.ratio_age.mT @ ratio
        return (
            self.product_level[..., None]
            + self.product_age.mT @ product
            + ratio
            - ratio.mean(-3, keepdim=True)
        )

    def in_sample(self) -> Tensor:
        return self._log_rates(self.product_year, self.ratio_year)

    def project(self, steps: int) -> Tensor:
        return self._log_rates(
            self.extrapolated(self.product_year, steps), self._ratios(arfima_forecast, steps)
        )

    def _ratios(self, ahead: Callable[[Tensor, Tensor, int, Tensor | None], Tensor], steps: int) -> Tensor:
        """Apply an ARFIMA function to the ratios' scores, and return [..., surface, component, step]."""
        length = self.length.view(-1).repeat_interleave(self.ratio_year.shape[-3:-1].numel())
        earlier = self.ratios_chosen_on.flatten(0, -2) if hasattr(self, "ratios_chosen_on") else None
        scores = ahead(self.ratio_year.flatten(0, -2), length, steps, earlier)
        return scores.unflatten(0, self.ratio_year.shape[:-1])

    def projected_scores(self, fits: tuple[str, ...], surface: str, steps: int) -> list[Factor]:
        """Return the forecast scores as factors.

        `fits` names any axis of a stack, and `surface` names the axis of the ratios.
        """
        product = self.product_year[..., 0, :, :]
        ratios, sd = (self._ratios(ahead, steps) for ahead in (arfima_forecast, arfima_sd))
        return [
            self.projected_index("product_year", (*fits, "component"), product, steps),
            Factor("ratio_year", (*fits, surface, "component", "year"), ratios, sd=sd),
        ]

    def jointly(self) -> JointModel | None:
        return JointProductRatio(**self.given) if self.settings.joint and type(self) is ProductRatio else None

    def describe(self, data: MortalityData) -> Description:
        return _Description(self, data)


class JointProductRatio(AcrossPopulations):
    """The product-ratio model across populations, as in the paper, fitted to each cause apart."""

    name = ProductRatio.name
    Settings = ProductRatioSettings
    single = ProductRatio
    estimated = ProductRatio.estimated

    def tables(self, data: Populations) -> list[MortalityData]:
        """Return a table for each cause.

        In the years that it lacks, a population keeps its nearest ratio to the pool.
        """
        pool = torch.from_numpy(log_rates(pooled(data.members, data.axes, data.source)))
        ratio = torch.from_numpy(np.stack([log_rates(table) for table in data.members])) - pool
        lacking = torch.from_numpy(np.stack([~years_with_data(table) for table in data.members]))
        ratio = interpolate(ratio, ~ratio.isnan()).where(lacking[:, None, None], ratio)
        return [as_table(data, rates) for rates in (pool + ratio).exp().transpose(0, 1).numpy()]

    def drift_periods(self) -> int | None:
        return self.stack.drift_periods()

    def describe(self, data: Populations) -> Description:  # type: ignore[override]
        return _JointDescription(self, data)


class _JointDescription(Description):
    def factors(self) -> list[Factor]:
        model = self.model
        axes = {"level": ("age",), "age": ("component", "age"), "year": ("component", "year")}
        return [
            Factor(f"product_{name}", ("cause", *rest), model.get_parameter(f"product_{name}")[:, 0])
            for name, rest in axes.items()
        ] + [
            Factor(f"ratio_{name}", ("cause", "population", *rest), model.get_parameter(f"ratio_{name}"))
            for name, rest in axes.items()
        ]

    def indices(self, steps: int) -> list[Factor]:
        return self.model.stack.projected_scores(("cause",), "population", steps)

    def summary(self) -> dict[str, Any]:
        return {"rank": self.model.product_age.shape[2], "ratio_rank": self.model.ratio_age.shape[2]}

    def warnings(self) -> list[str]:
        settings = self.model.settings
        used = self.summary()
        ranks = [
            *rank_warnings(settings.rank, used["rank"]),
            *rank_warnings(settings.ratio_rank, used["ratio_rank"]),
        ]
        filled = (
            (label, [text for text in interpolation_warnings(table) if text not in gap_warnings(table)])
            for label, table in self.data.items()
        )
        return [*dict.fromkeys(ranks), *gathered(filled)]


class _Description(Description):
    model: ProductRatio

    def factors(self) -> list[Factor]:
        model = self.model
        return [
            Factor("product_level", ("age",), model.product_level[0]),
            Factor("product_age", ("component", "age"), model.product_age[0]),
            Factor("product_year", ("component", "year"), model.product_year[0]),
            Factor("ratio_level", ("cause", "age"), model.ratio_level),
            Factor("ratio_age", ("cause", "component", "age"), model.ratio_age),
            Factor("ratio_year", ("cause", "component", "year"), model.ratio_year),
            *model.chosen_orders(model.product_year[0], ("component",)),
        ]

    def indices(self, steps: int) -> list[Factor]:
        return self.model.projected_scores((), "cause", steps)

    def summary(self) -> dict[str, Any]:
        ratio_rank = self.model.ratio_age.shape[1] if len(self.data.causes) > 1 else 0
        return {"rank": self.model.product_age.shape[1], "ratio_rank": ratio_rank}

    def warnings(self) -> list[str]:
        model = self.model
        messages = rank_warnings(model.settings.rank, model.product_age.shape[1])
        if len(self.data.causes) > 1:
            messages += rank_warnings(model.settings.ratio_rank, model.ratio_age.shape[1])
        return [*interpolation_warnings(self.data), *dict.fromkeys(messages)]
