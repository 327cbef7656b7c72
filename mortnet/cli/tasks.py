"""The tasks. Each checks its arguments and data first, and imports torch only when it has work for it."""

import json
import math
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.utils import instantiate

import mortnet
from mortnet.actuarial.experience.panels import is_standard_table
from mortnet.adjustments.shocks.years import check_shock_years
from mortnet.cli.describe import (
    describe_data,
    describe_experience,
    describe_tables,
    describe_tuning,
)
from mortnet.cli.importing import import_for_good
from mortnet.cli.inspection import inspect
from mortnet.cli.job import Job
from mortnet.cli.outcome import Outcome, Result
from mortnet.cli.publishing.outputs import Outputs, staged
from mortnet.cli.run_record import write_record
from mortnet.cli.studying import study
from mortnet.cli.table_options import TableWriter
from mortnet.core.needs import check_needs
from mortnet.core.registry import clone
from mortnet.data.checks import check_forecast
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.errors import collected_warnings, quietly
from mortnet.estimation.panel import as_populations
from mortnet.evaluation.backtest_plan import Entry, plan_backtest
from mortnet.evaluation.plan import plan_tuning
from mortnet.files import CHECKPOINT, read_bytes
from mortnet.notices import Notice, as_strings
from mortnet.threads import chosen_threads, limit_threads
from mortnet.trend.priors import USUAL_PRIOR, as_prior

if TYPE_CHECKING:
    from mortnet import Backtest, Fit, PopulationsFit, Tuning


def run_task(job: Job) -> Outcome:
    with staged(job.out, job.inputs, beside=job.task == "inspect") as outputs:
        outcome = write_results(job, outputs)
    return replace(outcome, lines=[*outputs.notes, *outcome.lines])


def follow(job: Job) -> None:
    """Take part in every fit and keep nothing, as one of a launcher's further processes."""
    with tempfile.TemporaryDirectory() as folder, staged(Path(folder), []) as outputs:
        write_results(job, outputs)


def write_results(job: Job, outputs: Outputs) -> Outcome:
    tasks = {
        "inspect": inspect,
        "forecast": _forecast,
        "tune": _tune,
        "backtest": _backtest,
        "prior": _prior,
        "experience": _experience,
    }
    task = _from_checkpoint if job.checkpoint else tasks[job.task]
    with chosen_threads(job.threads):
        outcome = task(job, outputs)
    if job.task != "inspect":
        write_record(job, outputs)
    return outcome


def _experience(job: Job, outputs: Outputs) -> Outcome:
    def fit_nation(nation: MortalityData | Populations) -> Any:
        # The rates of the past are all that is used, and the forecast task warns of the fit.
        with quietly():
            options = {**_running(job, outputs), **job.shocks, "seed": job.seed}
            return mortnet.fit(_unfitted(job.models[0]), nation, **options)

    return study(job, outputs, fit_nation)


def _forecast(job: Job, outputs: Outputs) -> Outcome:
    data = _read_for_forecasting(job)
    options = _training(job, outputs)
    fit = mortnet.fit(_unfitted(job.models[0]), data, **options)
    return _write_forecast(job, outputs, fit)


def _from_checkpoint(job: Job, outputs: Outputs) -> Outcome:
    path = str(job.checkpoint)
    read_bytes(path)  # A mistyped path need not wait for torch.
    options = _running(job, outputs)
    fit = mortnet.load(path, **options)
    job.questions.check(as_populations(fit.data))
    return _write_forecast(job, outputs, fit)


def _tune(job: Job, outputs: Outputs) -> Outcome:
    data = _read_for_forecasting(job)
    horizon = job.forecasting["horizon"]
    (model,) = job.models
    plan_tuning(model.spec, model.settings, job.panel.modelled, horizon, **job.searching)
    options = {"jump_off": job.forecasting["jump_off"], **job.searching, **_training(job, outputs)}
    tuning = mortnet.tune(_unfitted(model), data, horizon, **options)
    tuning.save_settings(outputs.staging / "best.yaml")
    return _write_forecast(job, outputs, tuning.fit, tuning)


def _backtest(job: Job, outputs: Outputs) -> Outcome:
    data = job.data
    own = job.backtesting
    horizon = job.forecasting["horizon"]
    plan_backtest(job.models, job.panel, own["origins"], horizon, own["tuned"], **job.searching)
    _check_forecasting(job, data)
    published = job.published and job.published.for_sex(data.sex)
    options = {**job.forecasting, **own, **job.searching, **_training(job, outputs)}
    from mortnet.cli.summary import backtest_summary
    from mortnet.report.backtest_page import render_backtest

    result = mortnet.backtest({entry.label: _unfitted(entry) for entry in job.models}, data, **options)
    tables = TableWriter(job.tables, outputs)
    tables.write("scores_by_model", result.by_model)
    tables.write("scores", result.to_frame)
    tables.write("scores_by_origin", result.by_origin)
    tables.write("comparisons", result.comparisons)
    tables.write("windows", result.windows)
    tables.write("scores_by_cause", result.by_cause)
    tables.write("scores_by_age", result.by_age)
    tables.write("cell_tests", result.cell_tests)
    if len(terms := result.terms()):
        tables.write("terms", terms)
    warnings = [*job.panel.data.warnings, *job.notes, *result.notices, *tables.notices()]
    shown = {
        key: options[key]
        for key in ("level", "jump_off", "interval", "paths", "calibrate", "tuned", "retune", "seed")
    }
    page = render_backtest(result, data, job.models, shown, warnings, published, job.questions.title)
    outputs.text("report.html", page)
    lines = [*backtest_summary(result, published, options), *describe_data(data)]
    results = [_scored(entry, result) for entry in job.models]
    return Outcome([*lines, ("report", str(job.out / "report.html"))], warnings, results)


def _prior(job: Job, outputs: Outputs) -> Outcome:
    data = job.data
    start = job.start_from or USUAL_PRIOR
    as_prior("start_from", start)
    options: dict[str, Any] = _running(job, outputs) | {"seed": job.seed, "resume_dir": job.out / "resume"}
    with collected_warnings() as warnings:
        prior = mortnet.train_prior(data, start, shocks=job.shocks["shocks"], **options)
    prior.save(outputs.staging / "prior.yaml")
    lines = [*describe_data(data), ("prior", f"use it with model.prior={job.out / 'prior.yaml'}")]
    return Outcome(lines, [*as_populations(data).warnings, *warnings])


def _scored(entry: Entry, backtest: "Backtest") -> Result:
    """Return a model's row of a sweep's table, with each metric's mean over the horizons."""
    scores, windows = (
        table[table["model"] == entry.label] for table in (backtest._averaged.to_frame(), backtest.windows())
    )
    means = {
        str(metric): float(value)
        for metric, value in scores.groupby("metric", sort=False)["value"].mean().items()
    }
    score = means.pop("log_mse", None)
    if len(backtest.origins) == 1 and score is not None:
        means["test_norm"] = math.hypot(*scores.loc[scores["metric"] == "tensor_norm", "value"])
    scoring = {
        "name": "backtest",
        "origins": [*backtest.origins],
        "horizon": backtest.horizon,
        "score": score,
    }
    settings = None if windows["tuned"].any() else entry.spec.values(entry.settings)
    squared = scores[scores["metric"] == "log_mse"]
    sound = bool((windows["status"] == "ok").all())
    errors = {
        str(ahead): float(error) for ahead, error in zip(squared["horizon"], squared["value"], strict=True)
    }
    return Result(entry.label, entry.name, sound, score, scoring, settings, {}, means, errors)


def _read_for_forecasting(job: Job) -> MortalityData | Populations:
    data = job.panel.modelled
    (model,) = job.models
    if not is_standard_table(job.reference):
        check_needs(model.spec, model.settings, data, job.forecasting["horizon"])
    _check_forecasting(job, data)
    job.questions.check(job.panel.observed)
    return job.data


def _check_forecasting(job: Job, data: MortalityData | Populations) -> None:
    check_shock_years(job.panel.modelled, job.shocks["shocks"])
    check_forecast(data, *(job.forecasting[key] for key in ("horizon", "interval", "paths")))


def _unfitted(entry: Entry) -> Any:
    return clone(entry.name, **entry.settings)


def _running(job: Job, outputs: Outputs) -> dict[str, Any]:
    import_for_good("mortnet.results.fitting")
    if not job.checkpoint:
        import_for_good("mortnet.training.runner")
    trainer = instantiate(dict(job.trainer), _convert_="all") if job.trainer else None
    return {
        "accelerator": job.accelerator,
        "log_dir": outputs.curves,
        "progress": job.progress,
        "trainer": trainer,
    }


def _training(job: Job, outputs: Outputs) -> dict[str, Any]:
    return _running(job, outputs) | {
        **job.shocks,
        **job.uncertainty,
        "reference": job.reference,
        "covariates": job.covariates,
        "seed": job.seed,
        "resume_dir": job.out / "resume",
    }


@limit_threads
def _write_forecast(
    job: Job, outputs: Outputs, fit: "Fit | PopulationsFit", tuning: "Tuning | None" = None
) -> Outcome:
    from mortnet.cli.answering import answer
    from mortnet.cli.summary import forecast_summary
    from mortnet.cli.sweep.figures import asked_figures
    from mortnet.estimation.checkpoint import write_checkpoint
    from mortnet.report.page import render_report
    from mortnet.report.summaries import SUMMARIES, with_summaries

    questions = job.questions
    forecast = fit.forecast(
        **job.forecasting,
        shock=job.shocks["shock"],
        infant=questions.life_table["infant"],
        covariates=job.covariates if job.checkpoint else None,
    )
    of_model = fit.tables() | forecast.tables()
    tables = TableWriter(job.tables, outputs, reserved=of_model)
    basis, findings = answer(questions, forecast, tables, outputs.staging)
    findings = with_summaries(basis, findings, of_model)
    for name in (name for name in SUMMARIES if name in findings.tables):
        tables.write(name, findings.tables[name])
    if tuning:
        tables.write("cv", tuning.to_frame)
    if job.experience:
        tables.write("experience", job.experience.to_frame)
    tables.write("forecast", forecast.to_frame)
    tables.write("fitted", fit.fitted)
    tables.write("factors", fit.factors)
    for name, table in of_model.items():
        tables.write(name, table)
    notices = [
        *fit.data.notes,
        *fit.notices,
        *job.notes,
        *job.table_notices,
        *(tuning.notices if tuning else ()),
        *(_for_the_command(notice, questions.kannisto, basis._is_rebased) for notice in forecast.notices),
        *(job.run_keys.lacking_warnings(fit._estimate.run_keys, job.checkpoint) if job.checkpoint else ()),
        *findings.notices,
        *tables.notices(),
    ]
    warnings = [*dict.fromkeys(as_strings(notices))]
    converged = fit.converged and forecast.converged
    summary = fit.summary() | {"converged": converged, "forecast": forecast.summary(), "warnings": warnings}
    if readings := questions.files.readings():
        summary["inputs"] = readings
    if findings.projection is not None:
        summary["projection"] = findings.projection.summary()
    if job.experience:
        summary["experience"] = job.experience.summary()
    if tuning:
        summary["cv"] = tuning.cv | {"seconds": tuning.seconds}
    outputs.text(
        "summary.json", json.dumps(summary | {"mortnet_version": mortnet.__version__}, indent=2) + "\n"
    )
    outputs.text("report.html", render_report(basis, notices, tuning, findings, job.words, questions.title))
    write_checkpoint(outputs.staging / CHECKPOINT, replace(fit._estimate, run_keys=job.run_keys.changed))
    of_inputs = [
        *(describe_experience(job.experience) if job.experience else ()),
        *describe_data(fit._own_data if job.checkpoint else job.data),
        *describe_tables(findings.inputs),
    ]
    lines = forecast_summary(basis, findings, describe_tuning(tuning) if tuning else [], of_inputs)
    last = findings.last.headline
    figures = {
        "e": last["e"],
        "e_lower": last["lower"],
        "e_upper": last["upper"],
        "fitted_log_mse": summary["log_mse"],
        **asked_figures(findings),
    }
    result = Result(fit.model.name, fit.model.name, converged, figures=figures)
    if tuning:
        sound = converged and bool(tuning.to_frame()["converged"].iloc[0])
        result = replace(
            result,
            sound=sound,
            score=tuning.score,
            scoring=tuning.cv,
            settings=fit.settings,
            chosen=tuning.best,
        )
    return Outcome([*lines, ("report", str(job.out / "report.html"))], warnings, [result])


def _for_the_command(notice: Notice, kannisto: bool, is_rebased: bool) -> Notice:
    """Return a forecast's notice.

    If it says that life tables are truncated, say which of this run's still are.
    """
    from mortnet.forecasting.plausibility import TRUNCATED

    ending = "end with the data's last age group, which is not open"
    if notice.kind == TRUNCATED and is_rebased:
        tables = "the model's own tables, such as decomposition.csv,"
        return Notice(
            TRUNCATED, f"the base table sets the ages of life tables and values, but {tables} {ending}"
        )
    if notice.kind == TRUNCATED and kannisto:
        finding = (
            f"extends life tables and values to age 110, but death_distribution.csv and gini.csv {ending}"
        )
        return Notice(TRUNCATED, f"kannisto=true {finding}", plain=f"Kannisto's law {finding}")
    return notice
