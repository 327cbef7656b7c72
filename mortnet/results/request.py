"""What a forecast is asked for, checked."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mortnet.adjustments.shocks.fading import FadingOptions
from mortnet.settings.options import option
from mortnet.settings.questions import INFANT, INFANT_RULE


@dataclass(frozen=True, eq=False)
class Request:
    horizon: int
    level: float
    #: `jump_off`, `interval`, `paths` and `seed`.
    drawing: Mapping[str, Any]
    calibrate: bool | str
    shock: FadingOptions = None
    infant: str = INFANT
    #: What has been made for it, which the populations of a fit and their sums share.
    made: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        horizon: int,
        level: float,
        jump_off: str,
        interval: str,
        paths: int,
        calibrate: bool | str,
        seed: int | None,
        shock: FadingOptions,
        fit_seed: int,
        infant: str = INFANT,
    ) -> "Request":
        given = {
            "jump_off": jump_off,
            "interval": interval,
            "paths": paths,
            "seed": fit_seed if seed is None else seed,
        }
        drawing = {key: option(key, value) for key, value in given.items()}
        return cls(
            option("horizon", horizon),
            option("level", level),
            drawing,
            option("calibrate", calibrate),
            shock,
            INFANT_RULE.check("infant", infant),
        )
