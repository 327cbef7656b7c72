"""The options that all models share."""

from typing import Any

from mortnet.errors import MortnetError
from mortnet.settings.catalogue import main_config
from mortnet.settings.rules import Rule

_CONFIG = main_config()

HORIZON: int = _CONFIG["horizon"]
LEVEL: float = _CONFIG["level"]
JUMP_OFF: str = _CONFIG["jump_off"]
INTERVAL: str = _CONFIG["interval"]
PATHS: int = _CONFIG["paths"]
CALIBRATE: bool | str = _CONFIG["calibrate"]
REPLICATES: int = _CONFIG["replicates"]
SEED: int = _CONFIG["seed"]
INTERVALS: bool = _CONFIG["intervals"]
TUNED: bool = _CONFIG["tuned"]
RETUNE: bool = _CONFIG["retune"]
UNKNOWN_AGES: str = _CONFIG["data"]["unknown_ages"]
FILES: list[str] = _CONFIG["data"]["files"]
ACCELERATOR: str = _CONFIG["trainer"]["accelerator"]

LONGEST_HORIZON = 300
FEWEST_PATHS = 20
#: The size of a simulated population.
PEOPLE = Rule(number=(1, 1e13))

NO_FLOAT64 = "Apple's GPU (mps) has no float64, which the solvers need; use trainer.accelerator=cpu"

_RULES = {
    "horizon": Rule(integer=(1, LONGEST_HORIZON)),
    # From 1, so that 0.95 is refused and not taken for a very narrow interval.
    "level": Rule(number=(1, 99.99)),
    "jump_off": Rule(words=("fitted", "observed", "smoothed")),
    "interval": Rule(words=("underlying", "observed")),
    "paths": Rule(integer=(FEWEST_PATHS, 100_000)),
    "calibrate": Rule(flag=True, words=("auto",)),
    "uncertainty": Rule(words=("laplace", "bootstrap", "none"), optional=True),
    "replicates": Rule(integer=(10, 10_000)),
    "seed": Rule(integer=(0, 2**32 - 1)),
    "accelerator": Rule(words=("cpu", "gpu", "cuda", "auto")),
    "intervals": Rule(flag=True),
    "retune": Rule(flag=True),
    "horizons": Rule(words=("all", "last")),
    "rule": Rule(words=("min", "one_se")),
    "metric": Rule(words=("log_rates", "life_expectancy", "annuity", "interval_score")),
    "age": Rule(integer=(0, 150), optional=True),
    "interest": Rule(number=(-0.5, 1)),
    "folds": Rule(integer=(1, 100)),
    "rounds": Rule(integer=(1, 100)),
    "keep": Rule(integer=(1, 100)),
    "validation_years": Rule(integer=(0, 100)),
    "tolerance": Rule(number=(0, 1)),
    "batch_size": Rule(integer=(1, 10**9)),
    "patience": Rule(integer=(1, 1_000_000)),
}


def option(name: str, value: object) -> Any:
    """Check the value of a shared option, and return it."""
    if name == "accelerator" and isinstance(value, str) and value == "mps":
        raise MortnetError(NO_FLOAT64)
    return _RULES[name].check(name, value)
