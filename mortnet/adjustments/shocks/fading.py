"""How a shock's excess fades, and how often future shocks come. Nothing here imports torch."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mortnet.errors import MortnetError, quote
from mortnet.settings.rules import Rule, refuse_unknown

#: The half-life and the lasting share in the style of the CMI's model of 2024, and of the Dutch AG tables.
PRESETS = {
    "cmi": (1.0, 0.0),
    "ag2022": (1.0, 0.0),
    "ag2024": (math.log(0.5) / math.log(0.75), 0.0),
    "ag2026": (math.log(0.5) / math.log(0.95), 0.25),
}
_RULES = {
    "preset": Rule(words=tuple(PRESETS)),
    "half_life": Rule(number=(0, 100)),
    "lasting": Rule(number=(0, 1)),
    "frequency": Rule(number=(0, 1)),
    "size": Rule(number=(0, 2)),
}

#: The argument `shock`: a preset's name, or a mapping of the keys above.
FadingOptions = str | Mapping[str, Any] | None


@dataclass(frozen=True)
class Fading:
    """The assumptions on shocks.

    After h years, the share lasting + (1 - lasting) 2^(-h / half_life) of an excess is left.
    """

    half_life: float = 1.25
    lasting: float = 0.1
    #: The yearly chance of a future shock in the paths, and its mean excess in log rates.
    frequency: float = 0.0
    size: float = 0.15

    def changed(self, options: FadingOptions) -> "Fading":
        """Return these assumptions with the user's options applied."""
        if not isinstance(options, str | Mapping | None):
            raise MortnetError(f"shock must be a preset's name or a mapping, not {quote(options)}")
        given = {"preset": options} if isinstance(options, str) else dict(options or {})
        refuse_unknown("key of shock", given, _RULES)
        checked = {
            key: _RULES[key].check(f"shock.{key}", value) for key, value in given.items() if value is not None
        }
        preset = dict(zip(("half_life", "lasting"), PRESETS.get(checked.pop("preset", ""), ()), strict=False))
        return replace(self, **preset | checked)

    def kept_each(self, years: float) -> float:
        """Return the share of the transient excess that outlasts that many years."""
        return 0.5 ** (years / self.half_life) if self.half_life else 0.0
