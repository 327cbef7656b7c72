"""The settings of the networks. Nothing here imports torch."""

from dataclasses import dataclass
from typing import Literal

from mortnet.data.container import FEWEST_YEARS, MortalityData, years_with_data
from mortnet.errors import UnsuitedError, counted
from mortnet.settings.common import iteration_limit, joint_setting
from mortnet.settings.declaration import setting


@dataclass(frozen=True)
class NetworkSettings:
    cv_schemes = ("rolling_origin",)

    seeds: int = setting(3, "The number of networks whose log rates are averaged.", range=(1, 100))
    embedding: int = setting(5, "The length of the embedding of each place, sex and cause.", range=(1, 1000))
    output: Literal["sigmoid", "linear"] = setting(
        "sigmoid", "sigmoid keeps the rates within the range of the training data."
    )
    max_epochs: int = iteration_limit(500, "The most passes through the training data.")
    batch_size: int = setting(64, "The number of examples in a step, over all devices.", range=(4, 10**9))
    learning_rate: float = setting(0.001, "The size of Adam's steps.", range=(1e-8, 1))
    schedule: Literal["cosine", "constant"] = setting(
        "cosine", "cosine lowers the learning rate to zero over the epochs that are trained."
    )
    validation_years: int = setting(
        5,
        "The last years, which a trial run holds out to choose the number of epochs. 0 trains all epochs.",
        range=(0, 100),
    )
    patience: int = setting(
        200,
        "The trial run ends after this many epochs without a gain on the held-out years.",
        range=(1, 10**6),
    )
    pretrained: str | None = setting(None, "The model.ckpt of a network to start from.", roles=["file"])
    fine_tune: Literal["all", "embeddings", "none"] = setting(
        "embeddings", "Which weights of the pretrained network are trained on these data."
    )
    joint: bool = joint_setting("whether one network learns from them all.")

    @property
    def trains(self) -> bool:
        return self.pretrained is None or self.fine_tune != "none"

    def check(self, data: MortalityData) -> None:
        years = int(years_with_data(data).sum())
        held_out = data.axes.steps(self.validation_years)
        if self.trains and self.validation_years and years - held_out < FEWEST_YEARS:
            raise UnsuitedError(
                f"holds out model.validation_years={self.validation_years} and needs {FEWEST_YEARS} more, "
                f"but {data.source} has {counted(years, 'year')} with data"
            )


@dataclass(frozen=True)
class LCConvSettings(NetworkSettings):
    window: int = setting(
        10, "The number of past years from which the next year is forecast.", range=(2, 100)
    )
    filters: int = setting(
        32, "The number of filters in the convolution over the years.", range=(1, 4096), grid=[16, 32, 64]
    )
    kernel: int = setting(3, "The number of years that a filter spans.", range=(1, 100))
    activation: Literal["linear", "tanh", "relu"] = setting("linear", "The activation after the convolution.")
    dropout: tuple[float, float] = setting(
        (0.35, 0.4), "The dropout rates after the convolution, and before the last layer.", range=(0, 0.95)
    )


@dataclass(frozen=True)
class DeepSettings(NetworkSettings):
    max_epochs: int = iteration_limit(30, "The most passes through the training data.")
    batch_size: int = setting(256)
    patience: int = setting(30)
    embedding: int = setting(5, "The length of the embedding of each age, place, sex and cause.")
    layers: int = setting(5, "The number of dense layers. The last also receives the inputs.", range=(2, 100))
    width: int = setting(128, "The number of units in each layer.", range=(1, 4096))
    activation: Literal["tanh", "relu"] = setting(
        "tanh", "The activation of each layer.", grid=["tanh", "relu"]
    )
    dropout: float = setting(0.05, "The dropout rate after each layer.", range=(0, 0.95))


MODELS = {"deep": ("deep.Deep", DeepSettings), "lcconv": ("lcconv.LCConv", LCConvSettings)}

#: What the report calls the family's models and factors.
PLAIN_NAMES = {"deep": "deep neural network", "lcconv": "convolutional neural network"}
