"""The tasks. Each checks its arguments and data first, and imports torch only when it has work for it."""

import json
from typing import TYPE_CHECKING, Any

import mortnet
from mortnet.cli.describe import Lines, describe_data, describe_forecast, describe_quality, describe_tuning
from mortnet.cli.job import Job
from mortnet.cli.outputs import Outputs, staged
from mortnet.data.container import MortalityData, check_fittable, check_interval
from mortnet.data.diagnostics import last_year_warnings
from mortnet.errors import MortnetError
from mortnet.evaluation.plan import plan_tuning
from mortnet.files import as_path, read_bytes
from mortnet.models.registry import model_class

if TYPE_CHECKING:
    from mortnet import Fit, Tuning

#: What to print, and the warnings.
Outcome = tuple[Lines, list[str]]


def run_task(job: Job) -> Outcome:
    inputs = [as_path(path) for path in (job.path, job.exposure) if path is not None]
    task = (
        _from_checkpoint
        if job.checkpoint
        else {"inspect": _inspect, "forecast": _forecast, "tune": _tune}[job.task]
    )
    with staged(job.out, inputs) as outputs:
        return task(job, outputs)


def _inspect(job: Job, outputs: Outputs) -> Outcome:
    data = _read(job)
    outputs.table("data.csv", data.to_frame())
    lines = [*describe_data(data), *describe_quality(data), ("table", str(job.out / "data.csv"))]
    return lines, [*data.notes, *last_year_warnings(data)]


def _forecast(job: Job, outputs: Outputs) -> Outcome:
    data = _read_for_fitting(job)
    fit = mortnet.fit(model_class(job.model)(**job.settings), data, **_training(job, outputs))
    return _write_forecast(job, outputs, fit)


def _from_checkpoint(job: Job, outputs: Outputs) -> Outcome:
    path = str(job.checkpoint)
    read_bytes(path)  # A mistyped path need not wait for torch.
    return _write_forecast(job, outputs, mortnet.load(path))


def _tune(job: Job, outputs: Outputs) -> Outcome:
    data, horizon = _read_for_fitting(job), job.forecasting["horizon"]
    plan_tuning(job.model, job.settings, data, horizon, job.grid, job.cv, job.search)
    tuning = mortnet.tune(
        model_class(job.model)(**job.settings),
        data,
        horizon,
        grid=job.grid,
        cv=job.cv,
        search=job.search,
        jump_off=job.forecasting["jump_off"],
        **_training(job, outputs),
    )
    outputs.table("cv.csv", tuning.to_frame())
    tuning.save_settings(outputs.staging / "best.yaml")
    return _write_forecast(job, outputs, tuning.fit, tuning)


def _read(job: Job) -> MortalityData:
    if job.path is not None:
        return mortnet.read(job.path, job.exposure, **job.reading)
    spans = {key: job.reading[key] for key in ("ages", "years")}
    for key, value in job.reading.items():
        if key not in spans and (any(value.values()) if isinstance(value, dict) else value is not None):
            raise MortnetError(f"data.{key} needs a data file; without one the population is simulated")
    return mortnet.simulate().select(**spans)


def _read_for_fitting(job: Job) -> MortalityData:
    data = _read(job)
    check_fittable(data)
    check_interval(data, job.forecasting["interval"])
    return data


def _training(job: Job, outputs: Outputs) -> dict[str, Any]:
    return {
        "seed": job.seed,
        "accelerator": job.accelerator,
        "log_dir": outputs.curves,
        "progress": job.progress,
    }


def _write_forecast(job: Job, outputs: Outputs, fit: "Fit", tuning: "Tuning | None" = None) -> Outcome:
    from mortnet.report.page import render_report

    forecast, summary = fit.forecast(**job.forecasting), fit.summary()
    warnings = [*summary["warnings"], *(tuning.warnings if tuning else ()), *forecast.warnings]
    keys = ("horizon", "level", "jump_off", "interval", "paths", "seed", "closing_rule")
    summary |= {"forecast": {key: getattr(forecast, key) for key in keys}, "warnings": warnings}
    if tuning:
        summary["cv"] = tuning._cv | {"seconds": tuning.seconds}
    outputs.table("forecast.csv", forecast.to_frame())
    outputs.table("fitted.csv", fit.fitted())
    outputs.table("life_expectancy.csv", forecast.life_expectancy())
    outputs.table("factors.csv", fit.factors())
    outputs.text(
        "summary.json", json.dumps(summary | {"mortnet_version": mortnet.__version__}, indent=2) + "\n"
    )
    outputs.text("report.html", render_report(fit, forecast, warnings, tuning))
    fit.save(outputs.staging / "model.ckpt")
    lines = [
        *describe_data(fit.data),
        *(describe_tuning(tuning) if tuning else ()),
        *describe_forecast(fit, forecast),
    ]
    return [*lines, ("report", str(job.out / "report.html"))], warnings
