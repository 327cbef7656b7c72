"""The embeddings that stand for a place, a sex, a cause or an age in a network."""

from collections.abc import Mapping, Sequence
from hashlib import sha256

import torch
from torch import Tensor, nn

from mortnet.data.container import MortalityData
from mortnet.data.labelled import SEX
from mortnet.data.populations import Populations

# The weights start within this of zero, as in Keras, with which the papers were written.
_START = 0.05
# The key of a place that the data do not name. It never matches a place of a pretrained network.
_NAMELESS = 0


def series_labels(data: MortalityData | Populations) -> dict[str, list[str]]:
    """Return the place, the sex and any cause of each series, ordered by population and then by cause."""
    if isinstance(data, Populations):
        named = [
            [part for name, part in zip(data.by, label, strict=True) if name != SEX] for label in data.labels
        ]
        places = ["/".join(parts) for parts in named]
        sexes = [each.sex for each in data.members]
    else:
        places = [""]
        sexes = [data.sex]
    labels = {
        "place": [place for place in places for _ in data.causes],
        "sex": [sex or "total" for sex in sexes for _ in data.causes],
    }
    return labels | ({"cause": [*data.causes] * len(places)} if data.axes.by_cause else {})


def key_of(label: str) -> int:
    """Return a number that stands for a label, since a `state_dict` holds no text."""
    return int.from_bytes(sha256(label.encode()).digest()[:7]) + 1 if label else _NAMELESS


class Embedding(nn.Embedding):
    """An embedding of labelled items. Items with the same label share a row."""

    key: Tensor  # [row]
    row: Tensor  # [item]

    def __init__(self, labels: Sequence[str], width: int) -> None:
        rows = {label: at for at, label in enumerate(dict.fromkeys(labels))}
        super().__init__(len(rows), width)
        nn.init.uniform_(self.weight, -_START, _START)
        self.register_buffer("key", torch.tensor([*map(key_of, rows)]))
        self.register_buffer("row", torch.tensor([rows[label] for label in labels]))

    def forward(self, items: Tensor) -> Tensor:
        return super().forward(self.row[items])

    def taken_from(self, other: "Embedding") -> dict[str, Tensor]:
        """Return a state with the rows of `other` for the labels it knows, and their mean for the rest."""
        same = (self.key[:, None] == other.key) & (other.key != _NAMELESS)
        share = (same | ~same.any(1, keepdim=True)).to(other.weight)
        return self.state_dict() | {"weight": share @ other.weight / share.sum(1, keepdim=True)}


class Embeddings(nn.ModuleDict):
    """An embedding for each kind of label. Their outputs are concatenated."""

    def __init__(self, labels: Mapping[str, Sequence[str]], width: int) -> None:
        super().__init__({kind: Embedding(each, width) for kind, each in labels.items()})
        self.width = width * len(labels)

    def forward(self, items: Tensor) -> Tensor:
        return torch.cat([embedding(items) for embedding in self.values()], -1)
