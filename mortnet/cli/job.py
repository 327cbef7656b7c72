"""One run's config, checked. Nothing here imports torch."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mortnet.cli.arguments import TASKS
from mortnet.errors import MortnetError, quote
from mortnet.files import as_path
from mortnet.settings import catalogue
from mortnet.settings.model_spec import RESERVED, model_spec
from mortnet.settings.options import option
from mortnet.settings.rules import Rule, check_flag, refuse_unknown

_FORECAST_KEYS = ("horizon", "level", "jump_off", "interval", "paths")
_GROUPS = ("model", "cv", "search")


@dataclass(frozen=True)
class Job:
    task: str
    out: Path
    checkpoint: str | None
    #: The two files, and the keyword arguments of `mortnet.read`.
    path: str | None
    exposure: str | None
    reading: Mapping[str, Any]
    model: str
    #: The settings and the axes of the grid that the user chose, as against the model's defaults.
    settings: Mapping[str, Any]
    grid: Mapping[str, Any]
    cv: Mapping[str, Any]
    search: Mapping[str, Any]
    #: The keyword arguments of `Fit.forecast`.
    forecasting: Mapping[str, Any]
    seed: int
    accelerator: str
    progress: bool


def make_job(config: dict[str, Any], overrides: Sequence[str], number: int | None) -> Job:
    """`number` is the job's place in a sweep, which gives it a folder of its own."""
    defaults = catalogue.main_config()
    _check_keys(
        "", config, {key: value for key, value in defaults.items() if key not in ("defaults", "hydra")}
    )
    typed = {override.lstrip("+").partition("=")[0] for override in overrides}
    task = Rule(words=TASKS).check("task", config["task"])
    reading = dict(config["data"])
    path, exposure = _path("data.path", reading.pop("path")), _path("data.exposure", reading.pop("exposure"))
    checkpoint, out = _path("checkpoint", config["checkpoint"]), _path("out", config["out"])
    if out is None:
        raise MortnetError("out must name a folder")
    if exposure is not None and path is None:
        raise MortnetError("data.exposure needs a file of deaths, data.path")
    if config["settings"] is not None and "settings" not in typed:
        raise MortnetError("settings=PATH works on the command line only, not in a config")

    seed = option("seed", config["seed"])
    forecasting = {key: option(key, config[key]) for key in _FORECAST_KEYS}
    if checkpoint is not None:
        _refuse_beside_checkpoint(task, path, typed)
    if "seed" in typed or seed != defaults["seed"]:
        forecasting["seed"] = seed
    progress = check_flag("trainer.progress", config["trainer"]["progress"])
    name, settings, grid = _model_choices(config["model"], typed)
    return Job(
        task=task,
        out=as_path(out) if number is None else as_path(out) / str(number),
        checkpoint=checkpoint,
        path=path,
        exposure=exposure,
        reading=reading,
        model=name,
        settings=settings,
        grid=grid,
        cv=config["cv"],
        search=config["search"],
        forecasting=forecasting,
        seed=seed,
        accelerator=option("accelerator", config["trainer"]["accelerator"]),
        progress=sys.stderr.isatty() if progress is None else progress,
    )


def _check_keys(prefix: str, config: object, defaults: Mapping[str, Any]) -> None:
    """Hydra lets +key add and ~key remove anything; a key that nothing reads is a mistake."""
    if not isinstance(config, dict):
        raise MortnetError(f"{prefix[:-1]} is a group of keys, such as {prefix}{next(iter(defaults))}=...")
    expected = [*defaults, *(() if prefix else _GROUPS)]
    refuse_unknown("key", (f"{prefix}{key}" for key in config), (prefix + key for key in expected))
    for key in expected:
        if key not in config:
            raise MortnetError(f"the key {prefix}{key} cannot be removed")
        if not prefix and isinstance(defaults.get(key), dict):
            _check_keys(f"{key}.", config[key], defaults[key])


def _path(key: str, value: object) -> str | None:
    if value == "" or isinstance(value, list | dict | bool):
        raise MortnetError(f"{key} must be a path, not {quote(value)}")
    return None if value is None else str(value)


def _refuse_beside_checkpoint(task: str, path: str | None, typed: set[str]) -> None:
    if task != "forecast":
        raise MortnetError(f"checkpoint= is for the task forecast, not {task}")
    unused = sorted(key for key in typed if key.split(".")[0] in ("data", "model", "settings"))
    if path is not None or unused:
        extra = "the data file" if path is not None else unused[0]
        raise MortnetError(
            f"a checkpoint holds its own data and model; leave out {extra}, or checkpoint= to fit anew"
        )


def _model_choices(model: object, typed: set[str]) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """The model's name, and the settings and grid axes that were typed or that differ from its config."""
    if (
        not isinstance(model, dict)
        or not isinstance(model.get("name"), str)
        or not isinstance(model.get("grid"), dict)
    ):
        raise MortnetError(f"a model's config must build on one of {', '.join(catalogue.names('model'))}")
    spec = model_spec(model["name"])
    if model.get("_target_") != spec.target:
        raise MortnetError(f"model._target_ is not the class of {spec.name}; choose a model with model=NAME")

    def chosen(prefix: str, values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
        return {
            k: v for k, v in values.items() if prefix + k in typed or k not in defaults or v != defaults[k]
        }

    values = spec.check({key: value for key, value in model.items() if key not in RESERVED})
    settings, grid = chosen("model.", values, spec.defaults), chosen("model.grid.", model["grid"], spec.grid)
    spec.axes(grid, settings)
    # An axis that was removed with ~model.grid.KEY is held at the setting's value.
    return spec.name, settings | {key: values[key] for key in spec.grid if key not in model["grid"]}, grid
