"""Fits that were trained together, and the context that they are trained in."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import torch
from torch import Tensor

from mortnet.adjustments.shocks.term import ShockOptions, ShockTerm
from mortnet.core.fits import Fits, Separate
from mortnet.core.joint import JointModel, population_model
from mortnet.core.model import Model, masks_cells
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.data.labelled import Label
from mortnet.data.populations import Populations
from mortnet.modelling.jump_off import Observed, point_forecast
from mortnet.settings.uncertainty import Uncertainty

if TYPE_CHECKING:
    from mortnet.training.runner import Runner

#: The results that a fit must supply. Each level includes those before it, and a model may skip the rest.
Wanted = Literal["points", "intervals", "tables"]


class Series(NamedTuple):
    """One population in one of the panels that are estimated together."""

    panel: int
    label: Label


@dataclass(frozen=True, eq=False)
class TrainingData:
    """Tables on the same ages and causes, from which the excess of their shocks has been removed."""

    observed: Sequence[MortalityData]
    #: The shock term of each table. In a joint fit, the terms of the pools follow.
    terms: Sequence[ShockTerm | None]
    windows: Windows
    #: For a joint fit: the same windows with their labels.
    populations: Populations | None = None

    @cached_property
    def seen(self) -> Observed:
        """The data from which the jump-off is taken, for a model that masks no cell."""
        return Observed(Windows(self.windows.data, torch.device("cpu")))


@dataclass(frozen=True, eq=False)
class Context:
    """What the fits of one call share."""

    runner: "Runner"
    seed: int
    #: The options for shocks, or None if the shocks have already been removed from the data.
    shocks: ShockOptions | None = None
    #: How the error of the parameters is measured, if the paths are to include it.
    uncertainty: Uncertainty | None = None
    #: The training data of the last `estimate`, since the next model or candidate often has the same.
    recent: dict[Hashable, TrainingData] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class FitBatch:
    """The fits to some series. Fit `v * len(series) + s` is variant v of the settings on series s."""

    #: The unfitted model.
    model: Model
    series: Sequence[Series]
    data: TrainingData
    fits: Fits
    #: If the series were fitted jointly: the joint model of each variant.
    joints: Sequence[JointModel] = ()

    @classmethod
    def of_joints(
        cls, model: Model, series: Sequence[Series], data: TrainingData, joints: Sequence[JointModel]
    ) -> "FitBatch":
        members = [population_model(joint, position) for joint in joints for position in range(len(series))]
        fits = Separate(members, [*data.windows.data] * len(joints), torch.device("cpu"))
        return cls(model, series, data, fits, joints)

    @property
    def converged(self) -> Tensor:
        """Whether each fit [variant, series] converged."""
        return self.fits.converged.view(-1, len(self.series))

    def with_settings(self, **changes: Any) -> "FitBatch":
        """Return the same fits under other settings that bear on the projection alone."""
        assert not (changes and self.joints)
        return replace(self, fits=self.fits.with_settings(**changes)) if changes else self

    def for_horizon(self, steps: int, context: Context) -> "FitBatch":
        """Return the fits that forecast that many periods: these, or their refits if the model needs any."""
        if self.data.populations is None:
            fits = context.runner.forecaster(self.fits, self.data.windows, steps, context.seed)
            return self if fits is self.fits else replace(self, fits=fits)
        joints = [
            context.runner.joint_forecaster(joint, self.data.populations, steps, context.seed)
            for joint in self.joints
        ]
        return (
            self if joints == [*self.joints] else self.of_joints(self.model, self.series, self.data, joints)
        )

    @property
    def seen(self) -> Observed:
        """The training data that the model has seen, from which a jump-off is taken."""
        masks = not self.joints and masks_cells(self.model)
        return Observed.by(self.model, [*self.data.windows.data]) if masks else self.data.seen

    def point_forecast(self, steps: int, jump_off: str) -> Tensor:
        """Return the log rates [variant, series, cause, age, step], without any shock's excess."""
        return point_forecast(self.fits, self.seen, steps, jump_off)
