"""A fitted member of `auto`, as a module that forecasts from its models' states."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.core.model import Model
from mortnet.data.axes import Axes
from mortnet.kernels.tracking import set_estimate

_CHOSEN = "chosen_"


class MemberFit(torch.nn.Module):
    """One member's fit to one table: that of the causes, or that of their total."""

    model: Model
    #: The calendar years [year] of the table, and the number of them that the model was not given.
    years: Tensor
    skipped: Tensor
    #: What the smoothed jump-off adds to the forecast [cause, age, step]. For a trend it has no steps.
    shift: Tensor
    #: The forecasts [origin, cause, age, step] of its fits to the inner origins.
    hindcast: Tensor

    def __init__(self, model: Model, state: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.model = model
        for name, part in state.items():
            set_estimate(self, name, part, is_parameter=False)

    @classmethod
    def of(
        cls,
        model: Model,
        axes: Axes,
        skipped: int,
        shift: Tensor,
        hindcast: Tensor,
        choices: Mapping[str, Tensor],
    ) -> "MemberFit":
        """Return the fit. `choices` are the discrete choices [fit, ...] of the model and of its hindcasts."""
        state = {
            "years": shift.new_tensor(axes.years),
            "skipped": shift.new_tensor(skipped, dtype=torch.long),
            "shift": shift,
            "hindcast": hindcast,
        }
        return cls(model, state | {_CHOSEN + name: part for name, part in choices.items()})

    @property
    def choices(self) -> dict[str, Tensor]:
        """The discrete choices that `of` was given."""
        own = self.named_buffers(recurse=False)
        return {name.removeprefix(_CHOSEN): part for name, part in own if name.startswith(_CHOSEN)}

    @property
    def is_trend(self) -> bool:
        """Whether the model's slopes are damped and smooth over age, so that it can be trusted far ahead."""
        return self.model.name == "local_trend"

    def fitted(self) -> Tensor:
        """Return the fitted log rates [cause, age, year].

        In the years that the model was not given, a trend's are NaN, and another's are those of its first.
        """
        skipped = int(self.skipped)
        own = self.model(self.years[skipped:])
        return (
            pad(own, (skipped, 0), value=torch.nan) if self.is_trend else pad(own, (skipped, 0), "replicate")
        )

    def forward(self, steps: int) -> Tensor:
        """Return the forecast log rates [cause, age, step].

        A model that is not a trend gives the steps that `shift` covers, and then goes on in a straight line.
        """
        own_steps = steps if self.is_trend else self.shift.shape[-1]
        ahead = torch.arange(1, max(steps, own_steps) + 1, dtype=self.years.dtype, device=self.years.device)
        near = self.model(self.years[-1] + (self.years[1] - self.years[0]) * ahead[:own_steps])
        if self.is_trend:
            return near
        near = near + self.shift
        straight = near[..., -1:] + near[..., -2:].diff() * (ahead[own_steps:] - own_steps)
        return torch.cat([near, straight], -1)[..., :steps]


class Member(torch.nn.Module):
    """One member's fit to the causes and, if they are scaled to a forecast of the total, its fit to that."""

    def __init__(self, position: int, fits: Sequence[MemberFit]) -> None:
        super().__init__()
        #: Its position in the setting `members`.
        self.position = position
        self.fits = torch.nn.ModuleList(fits)

    @property
    def tables(self) -> list[MemberFit]:
        return [fit for fit in self.fits if isinstance(fit, MemberFit)]

    @property
    def is_trend(self) -> bool:
        return self.tables[0].is_trend

    @property
    def hindcast(self) -> Tensor:
        """The forecasts [origin, cause and any total, age, step] from the inner origins."""
        return torch.cat([fit.hindcast for fit in self.tables], 1)

    def fitted(self) -> Tensor:
        """Return the fitted log rates [cause and any total, age, year]."""
        return torch.cat([fit.fitted() for fit in self.tables])

    def forward(self, steps: int) -> Tensor:
        """Return the forecast log rates [cause and any total, age, step]."""
        return torch.cat([fit(steps) for fit in self.tables])
