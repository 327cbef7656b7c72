"""One run's config, checked. Nothing here imports torch."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, cast

import mortnet
from mortnet.actuarial.experience.experience import Experience
from mortnet.actuarial.experience.panels import data_of, for_all_causes, panel_of
from mortnet.actuarial.experience.standards import PublishedTables
from mortnet.actuarial.inputs.base_table import BASE_TABLE
from mortnet.actuarial.inputs.recognition import kind_of
from mortnet.adjustments.shocks.fading import Fading
from mortnet.adjustments.shocks.years import check_shocks
from mortnet.cli.arguments import TASKS, as_typed
from mortnet.cli.config_keys import check_keys
from mortnet.cli.free_keys import with_own_words
from mortnet.cli.generator import Generator
from mortnet.cli.member_keys import MemberKeys, for_tables
from mortnet.cli.model_choice import ModelReader
from mortnet.cli.requests import Questions
from mortnet.cli.run_keys import RunKeys
from mortnet.cli.sweep.folders import check_data_named
from mortnet.cli.table_options import TableOptions
from mortnet.data.container import MortalityData
from mortnet.data.covariate_table import open_covariates
from mortnet.data.labelled import SEX
from mortnet.data.populations import Populations
from mortnet.data.preparation import adjusted, regrouped
from mortnet.data.readers.options import as_text
from mortnet.errors import MortnetError, SeveralSexesError, quote
from mortnet.estimation.panel import Panel, as_populations
from mortnet.evaluation.backtest_plan import Entry
from mortnet.files import as_path
from mortnet.notices import Notice
from mortnet.settings import catalogue
from mortnet.settings.model_spec import ModelSpec
from mortnet.settings.options import option
from mortnet.settings.published import Published
from mortnet.settings.questions import optional
from mortnet.settings.reference_keys import with_reference_keys
from mortnet.settings.rules import Rule, check_flag
from mortnet.settings.uncertainty import Uncertainty
from mortnet.trend.priors import SHIPPED

_FORECAST_KEYS = ("horizon", "level", "jump_off", "interval", "paths", "calibrate")
_UNCERTAINTY_KEYS = ("uncertainty", "replicates")
_FIT_KEYS = ("data", "model", "settings", "simulation", "shocks", "reference", *_UNCERTAINTY_KEYS)
_BACKTEST_KEYS = ("models", "origins", "intervals", "tuned", "retune", "published")


@dataclass(frozen=True)
class Job:
    task: str
    out: Path
    checkpoint: str | None
    #: The files, and the keyword arguments of `mortnet.read`.
    paths: Sequence[str]
    exposure: str | None
    reading: Mapping[str, Any]
    members: MemberKeys
    generator: Generator | None
    #: The keys under `reference` that were given; empty without one.
    referring: Mapping[str, Any]
    #: The keys under `covariates`, if it has a `path`. Beside a checkpoint, the file has other future values.
    covariates: Mapping[str, Any] | None
    #: The models, with the settings that the user chose. Only a backtest has more than one.
    models: Sequence[Entry]
    #: The files that settings were read from, and what reading them assumed.
    setting_files: Sequence[str]
    notes: Sequence[str]
    #: The `grid`, `cv` and `search` of `mortnet.tune`, and the further arguments of `mortnet.backtest`.
    searching: Mapping[str, Any]
    backtesting: Mapping[str, Any]
    published: Published | None
    #: The keyword arguments of `Fit.forecast`.
    forecasting: Mapping[str, Any]
    #: The `shocks` and `shock` of `mortnet.fit`.
    shocks: Mapping[str, Any]
    #: The `uncertainty` and `replicates` of `mortnet.fit`.
    uncertainty: Mapping[str, Any]
    questions: Questions
    tables: TableOptions
    run_keys: RunKeys
    #: The overrides that would run it again.
    words: Sequence[str]
    seed: int
    accelerator: str
    threads: int | None
    progress: bool
    #: The further keys of `trainer`, which are Lightning's.
    trainer: Mapping[str, Any]
    #: The prior that the task of that name begins with.
    start_from: str | None
    #: The `cv` that applies, whether it was chosen or not.
    scheme: Mapping[str, Any]
    #: Every key, and the overrides as Hydra was given them, for the record of the run.
    config: Mapping[str, Any] = field(repr=False)
    overrides: Sequence[str] = field(repr=False)

    @property
    def inputs(self) -> list[Path]:
        return [
            as_path(path)
            for path in (
                *self.paths,
                self.exposure,
                *self._reference_files,
                self.covariate_file,
                *self.setting_files,
            )
            if path is not None
        ] + self.questions.files.paths

    @property
    def covariate_file(self) -> str | None:
        return self.covariates["path"] if self.covariates else None

    @property
    def table_notices(self) -> list[Notice]:
        """What reading the tables other than the data left out or assumed."""
        of_covariates = open_covariates(self.covariates).notes if self.covariates else ()
        return [*self.questions.files.notices, *of_covariates]

    @cached_property
    def _source(self) -> MortalityData | Populations | Experience:
        """What the files hold. Members' records are known by their keys, or by their header."""
        if self.task == "experience" or self.members.given:
            return self.members.read(self.paths)
        try:
            return self._read()
        except MortnetError:
            if self.exposure is not None or not self.members.are_records(self.paths):
                raise
        return self.members.read(self.paths)

    @property
    def experience(self) -> Experience | None:
        """The members' records, if the data are such."""
        return self._source if not self.checkpoint and isinstance(self._source, Experience) else None

    @cached_property
    def data(self) -> MortalityData | Populations:
        data = self._source
        if isinstance(data, Experience):
            data = data_of(data, self.reference, self.members.rating, self.reading["by"])
            data = mortnet.prepare(cast(Any, data), ignore_years=self.reading["ignore_years"])
        if self.generator is None:
            return data
        if isinstance(data, Populations):
            raise MortnetError("simulation.model makes one population; leave out data.by")
        return self.generator.population_like(data, self.seed)

    @property
    def _reference_files(self) -> list[str | None]:
        listed = self.referring.get("path")
        named = listed if isinstance(listed, list) else [listed]
        if "year" in self.referring:
            given = (self.referring.get(key) for key in ("path", "scale"))
            named = [path for each in given for path in (each.values() if isinstance(each, dict) else [each])]
        return [_path("reference.path", path) for path in (*named, self.referring.get("exposure"))]

    @cached_property
    def reference(self) -> MortalityData | Populations | PublishedTables | None:
        if not self.referring:
            return None
        if "year" in self.referring:
            options = {key: value for key, value in self.referring.items() if key != "path"}
            with _advice_for_reference():
                return PublishedTables.read(self.referring["path"], options)
        source = self._source
        if isinstance(source, Experience):
            return for_all_causes(self._nation(source._study.sex, source._study.has(SEX)))
        return self._nation(source.sex, SEX in as_populations(source).by)

    def _nation(self, sex: str | None, is_by_sex: bool) -> MortalityData | Populations:
        """Read the reference, by default for the sex or the sexes of the data."""
        *paths, exposure = self._reference_files
        reading = {key: value for key, value in self.referring.items() if key not in ("path", "exposure")}
        reading.setdefault("sex", sex)
        read = partial(mortnet.read, [*map(str, paths)], exposure)
        with _advice_for_reference():
            try:
                return read(**reading)
            except SeveralSexesError:
                if not is_by_sex or "by" in reading:
                    raise
                return read(by=SEX, **reading)
            except MortnetError as error:
                if (
                    kind_of(str(paths[0]), reading.get("encoding"), as_text(reading.get("sheet")))
                    is not BASE_TABLE
                ):
                    raise
                raise MortnetError(
                    f"{paths[0]} is a standard table; give the year that it holds for as reference.year"
                ) from error

    @cached_property
    def panel(self) -> Panel:
        return panel_of(self.data, self.reference, covariates=self.covariates)

    def _read(self) -> MortalityData | Populations:
        if self.paths:
            return mortnet.read(self.paths, self.exposure, **self.reading)
        reading = dict(self.reading)
        defaults = for_tables(catalogue.main_config()["data"])
        ages = reading.pop("ages")
        years = reading.pop("years")
        groups = [reading.pop(key) for key in ("causes", "age_groups", "close_age")]
        adjustments = [reading.pop(key) for key in ("ignore_years", "bridge")]
        if changed := [key for key, value in reading.items() if value != defaults[key]]:
            raise MortnetError(
                f"data.{changed[0]} needs a data file; without one the population is simulated"
            )
        return adjusted(regrouped(mortnet.simulate(), *groups).select(ages=ages, years=years), *adjustments)


@contextmanager
def _advice_for_reference() -> Iterator[None]:
    """Make the readers' refusals name the keys of the reference, in place of those of the data."""
    try:
        yield
    except MortnetError as error:
        raise type(error)(with_reference_keys(str(error))) from error


def make_job(
    config: dict[str, Any], overrides: Sequence[str], folder: Path | None, compose: Callable[[str], Any]
) -> Job:
    """Check a composed config, and return its job. A job of a sweep has a `folder` of its own."""
    defaults = catalogue.main_config()
    check_keys(config)
    typed = {override.lstrip("+").partition("=")[0] for override in overrides}
    task = Rule(words=TASKS).check("task", config["task"])
    reading = with_own_words(config["data"])
    listed = reading.pop("path")
    exposure = _path("data.exposure", reading.pop("exposure"))
    named = [
        _path("data.path", path) for path in (listed if isinstance(listed, list) and listed else [listed])
    ]
    paths = [path for path in named if path is not None]
    checkpoint = _path("checkpoint", config["checkpoint"])
    out = _path("out", config["out"])
    if out is None:
        raise MortnetError("out must name a folder")
    members = MemberKeys.of(config, reading)
    reading = for_tables(reading)
    _check_member_keys(members, task, checkpoint)
    is_valued = config["portfolio"] != defaults["portfolio"]
    valued = config
    if is_valued and config["portfolio"]["path"] is None and task != "inspect" and members.are_records(paths):
        valued = config | {"portfolio": members.as_book(config["portfolio"], paths[0])}
    check_data_named(reading["files"], bool(paths or checkpoint))
    if exposure is not None and not paths:
        raise MortnetError("data.exposure needs a file of deaths, data.path")
    if config["settings"] is not None and "settings" not in typed:
        raise MortnetError("settings=PATH works on the command line only, not in a config")

    Fading().changed(config["shock"])
    Uncertainty.of(*(config[key] for key in _UNCERTAINTY_KEYS))
    referring = {
        key: value for key, value in with_own_words(config["reference"]).items() if value is not None
    }
    if referring and "path" not in referring:
        raise MortnetError(f"reference.{next(iter(referring))} needs a file, reference.path")
    covariates = _covariates(config["covariates"], defaults["covariates"])
    if covariates is not None and task == "prior":
        raise MortnetError("the task prior takes no covariates; leave out covariates.path")
    seed = option("seed", config["seed"])
    forecasting = {key: option(key, config[key]) for key in _FORECAST_KEYS}
    if checkpoint is not None:
        _refuse_beside_checkpoint(task, paths, typed)
    if "seed" in typed or seed != defaults["seed"]:
        forecasting["seed"] = seed
    progress = check_flag("trainer.progress", config["trainer"]["progress"])
    backtesting = _backtesting(task, config, defaults)
    reader = ModelReader(compose, reading["decimal"])
    model, grid = reader.model(config["model"], typed)
    if (start_from := _path("start_from", config["start_from"])) is not None:
        if task != "prior":
            raise MortnetError(
                f"start_from= is for the task prior; to use a prior in {task}, give model.prior="
            )
        reader.files += [] if start_from in SHIPPED else [start_from]
    groups = {group: _if_chosen(group, config, typed, model.spec) for group in ("cv", "search")}
    return Job(
        task=task,
        out=folder or as_path(out),
        checkpoint=checkpoint,
        paths=paths,
        exposure=exposure,
        reading=reading,
        members=members,
        referring=referring,
        covariates=covariates,
        generator=Generator.of(config["simulation"], reader),
        models=_models(config, typed, model, reader),
        setting_files=reader.files,
        notes=reader.notes,
        searching={"grid": grid, **groups},
        backtesting=backtesting,
        published=Published.of(config["published"]),
        forecasting=forecasting,
        shocks={"shocks": check_shocks(config["shocks"]), "shock": config["shock"]},
        uncertainty={key: config[key] for key in _UNCERTAINTY_KEYS},
        questions=Questions.of(valued, task),
        tables=TableOptions.of(config["tables"]),
        run_keys=RunKeys.of(config, defaults, typed),
        words=as_typed(overrides),
        seed=seed,
        accelerator=option("accelerator", config["trainer"]["accelerator"]),
        # The order of a sum follows the threads, so one each gives the same results under any launcher.
        threads=optional(Rule(integer=(1, 1024)), "trainer.threads", config["trainer"]["threads"])
        or (None if folder is None else 1),
        progress=sys.stderr.isatty() and folder is None if progress is None else progress,
        trainer={key: value for key, value in config["trainer"].items() if key not in defaults["trainer"]},
        start_from=start_from,
        scheme=config["cv"],
        config=config,
        overrides=overrides,
    )


def _check_member_keys(members: MemberKeys, task: str, checkpoint: str | None) -> None:
    if checkpoint is not None and members.given:
        raise MortnetError(f"a checkpoint holds its own experience; leave out {members.given[0]}")
    of_study = [key for key in members.given if key in ("experience.by", "experience.base_year")]
    if of_study and task != "experience":
        raise MortnetError(f"{of_study[0]} is for the task experience, not {task}")
    if members.rating and task == "experience":
        raise MortnetError(
            "rating is for the task forecast; experience.by groups the actual and expected deaths"
        )


def _path(key: str, value: object) -> str | None:
    if value == "" or isinstance(value, list | dict | bool):
        raise MortnetError(f"{key} must be a path, not {quote(value)}")
    return None if value is None else str(value)


def _covariates(config: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any] | None:
    if (path := _path("covariates.path", config["path"])) is not None:
        return with_own_words(config) | {"path": path}
    for key in (key for key in config if config[key] != defaults[key]):
        raise MortnetError(f"covariates.{key} needs a file, covariates.path")
    return None


def _refuse_beside_checkpoint(task: str, paths: Sequence[str], typed: set[str]) -> None:
    if task != "forecast":
        raise MortnetError(f"checkpoint= is for the task forecast, not {task}")
    unused = sorted(key for key in typed if key.split(".")[0] in _FIT_KEYS)
    if paths or unused:
        extra = "the data file" if paths else unused[0]
        raise MortnetError(
            f"a checkpoint holds its own data and model; leave out {extra}, or checkpoint= to fit anew"
        )


def _backtesting(task: str, config: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    changed = [key for key in _BACKTEST_KEYS if config[key] != defaults[key]]
    if changed and task not in ("backtest", "inspect"):
        raise MortnetError(f"{changed[0]}= is for the task backtest, not {task}")
    flags = {key: option(key, config[key]) for key in ("intervals", "retune")}
    return flags | {key: config[key] for key in ("origins", "tuned")}


def _models(config: Mapping[str, Any], typed: set[str], model: Entry, reader: ModelReader) -> list[Entry]:
    if (models := config["models"]) is None:
        return [model]
    if unused := sorted(key for key in typed if key.split(".")[0] == "model"):
        raise MortnetError(
            f"models= takes the place of {unused[0]}=; give settings in the list, "
            f"as in models=[{{name:lc,clip:3}},apc]"
        )
    return [reader.listed(item) for item in (models if isinstance(models, list) else [models])]


def _if_chosen(group: str, config: Mapping[str, Any], typed: set[str], spec: ModelSpec) -> Any:
    """Return the group's config, or None if the user left it alone, so that each model may have its own."""
    own = catalogue.group_config(
        group, spec.cv_schemes[0] if group == "cv" else catalogue.default_choice(group)
    )
    return config[group] if config[group] != own or any(key.split(".")[0] == group for key in typed) else None
