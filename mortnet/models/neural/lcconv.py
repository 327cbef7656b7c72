"""A convolutional network that forecasts next year's rates from the last ten."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from mortnet.core.batch import Batch
from mortnet.core.joint import JointModel
from mortnet.models.neural.embeddings import Embeddings
from mortnet.models.neural.network import ACTIVATIONS, Network
from mortnet.models.neural.settings import LCConvSettings

_POOL = 2


class _Member(nn.Module):
    def __init__(self, settings: LCConvSettings, labels: Mapping[str, list[str]], ages: int) -> None:
        super().__init__()
        self.embeddings = Embeddings(labels, settings.embedding)
        self.features = nn.Sequential(
            nn.ConstantPad1d((settings.kernel - 1, 0), 0.0),
            nn.Conv1d(ages, settings.filters, settings.kernel),
            ACTIVATIONS[settings.activation](),
            nn.MaxPool1d(_POOL, ceil_mode=True),
            nn.BatchNorm1d(settings.filters),
            nn.Dropout(settings.dropout[0]),
            nn.Flatten(),
        )
        width = settings.filters * -(-settings.window // _POOL) + self.embeddings.width
        self.head = nn.Sequential(
            nn.Dropout(settings.dropout[1]), nn.Linear(width, ages), ACTIVATIONS[settings.output]()
        )

    def forward(self, past: Tensor, series: Tensor) -> Tensor:
        """Forecast a year [row, age] from the years before it [row, age, window], for these series [row]."""
        return self.head(torch.cat([self.features(past), self.embeddings(series)], 1))


class LCConv(Network):
    """LCCONV of Perla, Richman, Scognamiglio and Wüthrich (2021).

        y(x, t) = sigmoid(a(x) + b(x) . [k(t), place, sex])
        k(t) = convolution of y(., t - 10), ..., y(., t - 1)

    y is the log rate, scaled to [0, 1]. It is Lee-Carter's form, with the index worked out from the past
    rates by a network that all the populations share. Its forecasts are fed back to it, year by year.
    """

    name = "lcconv"
    Settings = LCConvSettings
    settings: LCConvSettings

    #: The scaled log rates [series, age, year], interpolated through their gaps.
    history: Tensor
    #: The number of periods [series] up to each series' last period with data.
    length: Tensor

    def member(self, labels: Mapping[str, list[str]], batch: Batch) -> nn.Module:
        return _Member(self.settings, labels, len(batch.ages))

    def build(self, batch: Batch) -> None:
        super().build(batch)
        present = batch.weight.flatten(0, -3).any(1)
        self.register_buffer("history", self.scaled(batch.log_rate))
        self.register_buffer("length", (present.flip(1).cumsum(1) > 0).sum(1))

    def _windows(self) -> Tensor:
        """Return the window [series, year, age, window] before each year of the data and before the next.

        The first year stands in for earlier ones.
        """
        window = self.settings.window
        return pad(self.history, (window, 0), "replicate").unfold(2, window, 1).transpose(1, 2)

    def examples(self, batch: Batch) -> Sequence[Tensor]:
        weight = batch.weight.flatten(0, -3).mT
        present = weight.any(2)
        # Only a series that is too short for whole windows is given padded ones.
        needed = (present.sum(1, keepdim=True) // 2).clamp(1, self.settings.window)
        series, year = (present & (present.cumsum(1) > needed)).nonzero().T
        return self._windows()[series, year], series, self.history.mT[series, year], weight[series, year]

    def loss(self, batch: Batch) -> Tensor:
        past, series, target, weight = batch.examples
        forecasts = torch.stack([member(past, series) for member in self.members])
        return (weight * (forecasts - target).square()).mean()

    def scaled_rates(self, member: nn.Module, period: Tensor) -> Tensor:
        """Return one network's scaled rates.

        Up to a series' end, each is a forecast from the observed years.
        """
        windows = self._windows()
        series = torch.arange(len(self.length), device=period.device)
        first = int(self.length.min())
        years = self.history.shape[2]
        wanted, place = period.unique(return_inverse=True)
        periods = wanted.tolist()
        rates = [member(windows[:, year], series) for year in periods if year < first]
        past = windows[:, first]
        for year in range(first, max(periods, default=0) + 1):
            latest = member(past, series).to(past)
            if year in periods:
                rates.append(latest)
            if year < years:
                latest = self.history[..., year].where((year < self.length)[:, None], latest)
            past = torch.cat([past[..., 1:], latest[..., None]], 2)
        return torch.stack(rates, 2)[..., place] if rates else past[..., :0]

    def jointly(self) -> JointModel | None:
        return self.joint_as(LCConv, JointLCConv)


class JointLCConv(LCConv, JointModel):  # type: ignore[misc]
    name = LCConv.name
