"""The autoencoder's row of the speed table: the paper's training on 19 ages, 8 causes and 20 years."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

import mortnet as mn
from benchmarks.autoencoder import eight_causes
from benchmarks.growth import TIMES
from benchmarks.plain_autoencoder import PlainAutoencoder
from benchmarks.race import Peer, Task
from mortnet.data.log_rates import log_rates
from mortnet.models import Autoencoder
from mortnet.settings.catalogue import group_config

_YEARS, _EPOCHS = 20, 300
_SETTINGS = group_config("experiment", "cae_paper")["model"] | {"max_epochs": _EPOCHS}


def _fit(data: mn.MortalityData, times: int = 1) -> mn.Fit:
    return mn.fit(Autoencoder(**_SETTINGS | {"seeds": times * _SETTINGS["seeds"]}), data)


def _plain_loops(data: mn.MortalityData) -> float:
    images, losses = torch.from_numpy(log_rates(data).T[:, None]).float().contiguous(), []
    for seed in range(_SETTINGS["seeds"]):
        torch.manual_seed(seed)
        network = PlainAutoencoder(*images.shape[2:])
        losses.append(network.learn(images, _SETTINGS["penalty"], _SETTINGS["learning_rate"], _EPOCHS))
    return float(np.mean(losses))


def cae(file: Path) -> Iterator[Task]:
    data = eight_causes(mn.read(file, sex="male"))
    data = data.select(years=(int(data.years[0]), int(data.years[_YEARS - 1])))
    losses = (
        f"mean loss {_fit(data).summary()['loss']:.0f} and {_plain_loops(data):.0f}, from other random starts"
    )
    peer = replace(Peer.in_python("ten torch.nn loops", 8, partial(_plain_loops, data), losses), rounds=5)
    yield Task(f"cae, {_EPOCHS} epochs", partial(_fit, data), partial(_fit, data, TIMES), [peer])
