"""The settings of the autoencoder. Nothing here imports torch."""

from dataclasses import dataclass
from typing import Literal

from mortnet.data.container import MortalityData
from mortnet.errors import UnsuitedError
from mortnet.settings.common import Drifting, iteration_limit
from mortnet.settings.declaration import setting


@dataclass(frozen=True)
class AutoencoderSettings(Drifting):
    """The settings of `cae`.

    `experiment=cae_paper` has the paper's settings, which take 20 to 50 times as long.
    """

    penalty: float = setting(
        5e-4,
        "The penalty on the norms of the filters.",
        range=(0, 1000),
        grid=[1e-6, 5e-6, 1e-5, 5e-5, 1e-4, 5e-4, 1e-3, 5e-3, 0.01, 0.05],
        roles=["batched"],
    )
    seeds: int = setting(10, "The number of networks whose log rates are averaged.", range=(1, 1000))
    scaling: Literal["centred", "none"] = setting(
        "centred", "centred subtracts each cell's mean from the input, and rescales the result."
    )
    start: Literal["trend", "random"] = setting(
        "trend", "The starting weights: along the trend of the data, or random."
    )
    schedule: Literal["plateau", "constant"] = setting(
        "plateau", "plateau stops soon after the loss levels off; constant runs to max_epochs."
    )
    learning_rate: float = setting(0.003, "The size of Adam's steps.", range=(1e-6, 1))
    tolerance: float = setting(
        0.01, "The loss is on a plateau when 50 epochs lower it by less than this share.", range=(0, 1)
    )
    max_epochs: int = iteration_limit(3000, "The most epochs of training.", 10_000_000)
    depth: int = setting(2, "The number of convolutions in the encoder, and in the decoder.", range=(1, 16))
    latent_width: int = setting(1, "How many latent numbers each year has.", range=(1, 64))
    walk_steps: int = setting(
        0,
        "Above 0, the drift is learnt with the network, from forecasts of up to this many periods.",
        range=(0, 100),
    )
    training: Literal["fast", "lightning"] = setting(
        "fast",
        "fast trains all networks as one batch; lightning is slower, and honours the trainer's arguments.",
        roles=["training"],
    )

    def check(self, data: MortalityData) -> None:
        if self.walk_steps and self.lookback != "all":
            raise UnsuitedError(
                "learns its drift from all years with model.walk_steps; leave out model.lookback"
            )


MODELS = {"cae": ("cae.Autoencoder", AutoencoderSettings)}

#: What the report calls the family's models and factors.
PLAIN_NAMES = {"cae": "convolutional autoencoder", "latent": "latent number"}
