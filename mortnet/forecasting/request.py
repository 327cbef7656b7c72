"""The options of a forecast, checked."""

from dataclasses import dataclass

from mortnet.adjustments.shocks.fading import FadingOptions
from mortnet.settings.options import option
from mortnet.settings.questions import INFANT, INFANT_RULE


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `Fit.forecast`."""

    horizon: int
    level: float
    jump_off: str
    interval: str
    paths: int
    calibrate: bool | str
    seed: int
    shock: FadingOptions = None
    infant: str = INFANT

    def __post_init__(self) -> None:
        for key in ("jump_off", "interval", "paths", "seed", "horizon", "level", "calibrate"):
            object.__setattr__(self, key, option(key, getattr(self, key)))
        object.__setattr__(self, "infant", INFANT_RULE.check("infant", self.infant))
