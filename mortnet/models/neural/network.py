"""What the networks share: the ensemble, the scale of the log rates, and how they are trained."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from mortnet.core.batch import Batch
from mortnet.core.description import Description, Factor
from mortnet.core.joint import JointModel
from mortnet.core.model import Model
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, counted
from mortnet.modelling.saturation import levelling_warnings
from mortnet.models.neural.embeddings import Embedding, series_labels
from mortnet.models.neural.settings import NetworkSettings
from mortnet.notices import Notice

ACTIVATIONS = {"linear": nn.Identity, "tanh": nn.Tanh, "relu": nn.ReLU, "sigmoid": nn.Sigmoid}
# The scale has at least this range, so that constant rates can be scaled too.
_LEAST_RANGE = 0.1
# A network has lost to a simple trend if its held-out error is this many times as large.
_CLEARLY_WORSE = 1.1
# The settings that say how a network is trained, and not what it is.
_OF_TRAINING = {
    *("max_epochs", "batch_size", "learning_rate", "schedule", "validation_years", "patience", "dropout"),
    *("pretrained", "fine_tune", "joint"),
}


class Network(Model):
    """An ensemble of networks for log rates that are scaled to [0, 1].

    A series is one cause of one population. A subclass that is also a `JointModel` learns from several
    populations.
    """

    settings: NetworkSettings
    members: nn.ModuleList
    #: The log rates that are scaled to 0 and to 1.
    bounds: Tensor
    #: The first year of the data, and the years in a period.
    calendar: Tensor
    #: The first and the last year that the networks learnt from.
    seen: Tensor
    #: The first age [age] of each group.
    ages: Tensor

    def member(self, labels: Mapping[str, list[str]], batch: Batch) -> nn.Module:
        """Return a new network for series that have these labels."""
        raise NotImplementedError

    def scaled_rates(self, member: nn.Module, period: Tensor) -> Tensor:
        """Return one network's scaled log rates [series, age, year] in periods counted from the first."""
        raise NotImplementedError

    def build(self, batch: Batch) -> None:
        labels = series_labels(batch.data)
        known = batch.weight > 0
        self.shape = batch.log_rate.shape[:-1]
        self.members = nn.ModuleList(self.member(labels, batch) for _ in range(self.settings.seeds))
        low = batch.log_rate.where(known, torch.inf).min()
        high = batch.log_rate.where(known, -torch.inf).max()
        self.register_buffer("bounds", torch.stack([low, high.maximum(low + _LEAST_RANGE)]))
        self.register_buffer("calendar", batch.years.new_tensor([batch.data.years[0], batch.data.year_step]))
        self.register_buffer("seen", batch.years[[0, -1]])
        self.register_buffer("ages", batch.ages.clone())
        # A checkpoint of this fit has all the weights, and is loaded without a runner.
        if self.settings.pretrained is not None and batch.run.runner is not None:
            self._start_from(batch.run.runner.load_model(self.settings.pretrained), batch)
        self.train(self.training)

    @torch.no_grad()
    def _start_from(self, source: Model, batch: Batch) -> None:
        """Copy the weights and the scale of a pretrained model."""
        self._check_alike(source, batch)
        assert isinstance(source, Network)
        state = source.members.state_dict()
        for name, own in self.members.named_modules():
            if isinstance(own, Embedding):
                taken = own.taken_from(source.members.get_submodule(name))  # type: ignore[arg-type]
                state |= {f"{name}.{key}": part for key, part in taken.items()}
        self.members.load_state_dict(state)
        self.bounds.copy_(source.bounds)
        self.seen.copy_(torch.stack([source.seen[0], source.seen[1].clamp(min=int(batch.data.years[-1]))]))

    def _check_alike(self, source: Model, batch: Batch) -> None:
        """Refuse a pretrained model of another kind, or with other settings, ages or causes."""
        path = f"model.pretrained={self.settings.pretrained}"
        data = batch.data
        if not isinstance(source, Network) or source.name != self.name:
            raise MortnetError(
                f"{path} must hold one {self.name} network, not a fit of {source.name}"
                + " for each population" * (source.name == self.name)
            )
        theirs = source.setting_values
        for key, own in self.setting_values.items():
            if key not in _OF_TRAINING and own != theirs[key]:
                raise MortnetError(f"{path} was trained with model.{key}={theirs[key]}; give that here too")
        if source.ages.tolist() != data.ages.tolist() or int(source.calendar[1]) != data.year_step:
            first = int(source.ages[0])
            last = int(source.ages[-1])
            raise MortnetError(
                f"{path} was trained on {counted(len(source.ages), 'age group')} from {first} to {last}, in "
                f"periods of {counted(int(source.calendar[1]), 'year')}; data.ages, data.age_groups and "
                f"data.close_age can make {data.source} alike"
            )
        if (source.shape[-2] > 1) != data.axes.by_cause:
            kind = "for all causes" if data.axes.by_cause else "by cause"
            raise MortnetError(f"{path} was trained {kind}, unlike this fit")

    def scaled(self, log_rate: Tensor) -> Tensor:
        """Scale a batch's log rates [..., cause, age, year], and return them as [series, age, year]."""
        return ((log_rate - self.bounds[0]) / self.bounds.diff()).flatten(0, -3)

    def forward(self, years: Tensor) -> Tensor:
        years = torch.as_tensor(years, device=self.bounds.device)
        period = ((years - self.calendar[0]) // self.calendar[1]).long()
        if (period < 0).any():
            raise MortnetError(
                f"{self.name} has no rates before {int(self.calendar[0])}, where its data begin"
            )
        scaled = sum(self.scaled_rates(member, period).to(self.bounds) for member in self.members)
        log_rates = self.bounds[0] + self.bounds.diff() * scaled / len(self.members)
        return log_rates.view(*self.shape, len(years))

    def _trained(self) -> Iterator[Tensor]:
        """Yield the parameters that training may change."""
        if self.settings.pretrained is None or self.settings.fine_tune == "all":
            yield from self.parameters()
        elif self.settings.trains:
            yield from (module.weight for module in self.modules() if isinstance(module, Embedding))

    def train(self, mode: bool = True) -> Self:
        """Set the training mode.

        A pretrained network keeps its batch norm statistics and its untuned weights.
        """
        super().train(mode)
        self.requires_grad_(not mode)
        for part in self._trained():
            part.requires_grad_()
        if self.settings.pretrained is not None:
            for module in self.modules():
                if isinstance(module, nn.BatchNorm1d):
                    module.eval()
        return self

    @property
    def trainer_defaults(self) -> Mapping[str, Any]:
        own = {key: getattr(self.settings, key) for key in ("max_epochs", "batch_size", "patience")}
        return own | {
            "precision": "32-true",
            "validation_years": self.settings.validation_years * self.settings.trains,
        }

    def configure_optimizers(self) -> Any:
        settings = self.settings
        adam = torch.optim.Adam(
            self._trained(), settings.learning_rate, fused=self.bounds.device.type in ("cpu", "cuda")
        )
        if settings.schedule == "constant":
            return adam

        # The rate must reach zero when training ends. Weights that are still moving leave a bias in the next
        # year's rates, which a forecast that is fed back to the network adds up year by year.
        epochs = self.planned_epochs or settings.max_epochs

        def share(epoch: int) -> float:
            return (1 + math.cos(math.pi * min(epoch, epochs - 1) / epochs)) / 2

        return [adam], [torch.optim.lr_scheduler.LambdaLR(adam, share)]

    def joint_as(self, single: type["Network"], joint: type[JointModel]) -> JointModel | None:
        """Return the joint form of the `single` model, as `jointly` does.

        A user's subclass is never replaced by the class it derives from.
        """
        if isinstance(self, JointModel):
            return self
        return joint(**self.given) if self.settings.joint and type(self) is single else None

    def forecast_warnings(self, horizon: int, jump_off: str) -> list[str]:
        return levelling_warnings(self.name, horizon) if self.settings.output != "linear" else []

    def describe(self, data: MortalityData | Populations) -> Description:
        return _Description(self, data)


class _Description(Description):
    model: Network

    def factors(self) -> list[Factor]:
        """Return no factors, since no single weight has a meaning."""
        return []

    def warnings(self) -> list[str]:
        data = self.data
        messages = super().warnings()
        if zeros := int((data.rates == 0).sum()):
            text = f"zero deaths in {counted(zeros, 'cell')}: the network takes half a death for each"
            messages.append(Notice("zeros", text))
        if (ratio := self.model.error_over_trend or 0) > _CLEARLY_WORSE:
            text = (
                f"{self.model.name} lost to a simple trend on its held-out years: its squared error of log "
                f"rates was {ratio:.1f} times that of a line through each age's recent rates"
            )
            advice = "use model=auto, or give the network more populations or epochs"
            messages.append(Notice("loses_to_trend", text, advice))
        if (last := int(self.model.seen[1])) > data.years[-1]:
            text = (
                f"the pretrained network has seen other populations up to {last}, so its errors before then "
                "are no test of a forecast"
            )
            messages.append(Notice("pretrained", text))
        return messages
