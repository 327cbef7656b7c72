"""The models that a run's config names, with the settings that the user chose. Nothing here imports torch."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mortnet.cli.model_configs import model_config
from mortnet.core.registry import model_names, model_spec, target
from mortnet.data.readers.cell_values import read_cell_values
from mortnet.errors import MortnetError, quote
from mortnet.evaluation.backtest_plan import Entry
from mortnet.files import as_path
from mortnet.settings.model_spec import RESERVED, ModelSpec


@dataclass
class ModelReader:
    #: The config of a model that is not packaged, such as one in the user's --config-dir.
    compose: Callable[[str], Any]
    decimal: str | None
    #: The files of weights and offsets that were read, and what reading them assumed.
    files: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def model(self, config: object, typed: set[str]) -> tuple[Entry, dict[str, Any]]:
        """Return the model and the axes of its grid, where they were typed or differ from the packaged
        config."""
        if (
            not isinstance(config, dict)
            or not isinstance(config.get("name"), str)
            or not isinstance(config.get("grid"), dict)
        ):
            raise MortnetError(f"a model's config must build on one of {', '.join(model_names())}")
        spec = model_spec(config["name"])
        # By the class's name alone, since a config may come from a release that kept it elsewhere.
        if str(config.get("_target_")).rpartition(".")[2] != target(spec.name).rpartition(".")[2]:
            raise MortnetError(
                f"model._target_ is not the class of {spec.name}; choose a model with model=NAME"
            )

        def chosen(prefix: str, values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
            return {
                k: v
                for k, v in values.items()
                if prefix + k in typed or k not in defaults or v != defaults[k]
            }

        values = self._checked(spec, {key: value for key, value in config.items() if key not in RESERVED})
        settings = chosen("model.", values, spec.defaults)
        grid = chosen("model.grid.", config["grid"], model_config(spec.name)["grid"])
        spec.axes(grid, settings)
        # An axis that was removed with ~model.grid.KEY is held at the setting's value.
        held = {key: values[key] for key in spec.grid if key not in config["grid"]}
        return Entry(spec.name, spec, settings | held), grid

    def listed(self, item: object) -> Entry:
        """Read an entry of `models`: a name, or a mapping with a `name`, perhaps a `label`, and settings."""
        changes = dict(item) if isinstance(item, dict) else {"name": item}
        name = changes.pop("name", None)
        label = changes.pop("label", name)
        if not isinstance(name, str) or not isinstance(label, str | int) or label == "":
            raise MortnetError(
                f"models has {quote(item)}; an entry is a name, or as {{name:lc,label:short,lookback:20}}"
            )
        base = (
            Entry(name, model_spec(name), {})
            if name in model_names()
            else self.model(self.compose(name), set())[0]
        )
        return Entry(str(label), base.spec, {**base.settings, **self._checked(base.spec, changes)})

    def _checked(self, spec: ModelSpec, settings: dict[str, Any]) -> dict[str, Any]:
        for key in spec.having("table"):
            if isinstance(path := settings.get(key), str):
                settings[key], notes = read_cell_values(path, self.decimal)
                self.files.append(path)
                self.notes += notes
        named = (settings.get(key) for key in spec.having("file"))
        self.files += [path for path in named if isinstance(path, str) and os.path.isfile(as_path(path))]  # noqa: PTH113 - never raises
        return spec.check(settings)
