"""A deep network that gives a log rate from its year, age, place and sex."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from mortnet.core.batch import Batch
from mortnet.core.joint import JointModel
from mortnet.models.neural.embeddings import Embedding, Embeddings
from mortnet.models.neural.network import ACTIVATIONS, Network
from mortnet.models.neural.settings import DeepSettings

# The years over which the first input rises by one.
_YEARS = 60
# The most cells that go through a network at once, when all of them are asked for.
_CELLS = 2**12


class _Member(nn.Module):
    def __init__(self, settings: DeepSettings, labels: Mapping[str, list[str]], ages: list[str]) -> None:
        super().__init__()
        self.embeddings = Embeddings(labels, settings.embedding)
        self.age = Embedding(ages, settings.embedding)
        inputs = 1 + settings.embedding + self.embeddings.width
        width = settings.width

        def layer(size: int) -> nn.Module:
            activation = ACTIVATIONS[settings.activation]()
            return nn.Sequential(
                nn.Linear(size, width), activation, nn.BatchNorm1d(width), nn.Dropout(settings.dropout)
            )

        self.body = nn.Sequential(layer(inputs), *(layer(width) for _ in range(settings.layers - 2)))
        self.head = nn.Sequential(layer(width + inputs), nn.Linear(width, 1), ACTIVATIONS[settings.output]())

    def forward(self, series: Tensor, age: Tensor, time: Tensor) -> Tensor:
        """Return the scaled log rate [row] of each row's series, age and time, which are [row] too."""
        inputs = torch.cat([time[:, None], self.age(age), self.embeddings(series)], 1)
        return self.head(torch.cat([self.body(inputs), inputs], 1))[:, 0]


class Deep(Network):
    """The deep network of Richman and Wüthrich (2021).

        y(x, t) = sigmoid(dense layers of [t, age, place, sex])

    y is the log rate, scaled to [0, 1]. The year is a number, and the rest are embeddings. So a forecast is
    how the network carries its fitted surface on, and it does not start from the last observed rates.
    """

    name = "deep"
    Settings = DeepSettings
    settings: DeepSettings

    def member(self, labels: Mapping[str, list[str]], batch: Batch) -> nn.Module:
        return _Member(self.settings, labels, [str(age) for age in batch.data.ages])

    def _time(self, period: Tensor) -> Tensor:
        return (self.calendar[0] + period * self.calendar[1] - self.seen[0]) / _YEARS

    def examples(self, batch: Batch) -> Sequence[Tensor]:
        series, age, period = batch.weight.flatten(0, -3).nonzero().T
        return series, age, self._time(period), self.scaled(batch.log_rate)[series, age, period]

    def loss(self, batch: Batch) -> Tensor:
        *inputs, target = batch.examples
        return (torch.stack([member(*inputs) for member in self.members]) - target).square().mean()

    def scaled_rates(self, member: nn.Module, period: Tensor) -> Tensor:
        sizes = self.shape[:-1].numel(), self.shape[-1]
        series, age = (torch.arange(size, device=period.device) for size in sizes)
        cells = [part.flatten().split(_CELLS) for part in torch.meshgrid(series, age, period, indexing="ij")]
        rates = [member(*part[:2], self._time(part[2])) for part in zip(*cells, strict=True)]
        return torch.cat(rates).view(*sizes, len(period))

    def jointly(self) -> JointModel | None:
        return self.joint_as(Deep, JointDeep)


class JointDeep(Deep, JointModel):  # type: ignore[misc]
    name = Deep.name
