"""What a user's program can see of mortnet, gathered by public names so that any release can run it."""

import contextlib
import inspect
import io
import json
from importlib import import_module
from pathlib import Path

import openpyxl
import pandas as pd
import torch
import yaml

import mortnet as mn
from mortnet.cli.main import main

HERE = Path(__file__).parent
POPULATION = str(HERE / "simulated_population.csv")
MODULES = ("mortnet", "mortnet.demography", "mortnet.models", "mortnet.plots")

MODELS = (
    "adapt", "apc", "auto", "cae", "cbd", "cbdx", "coda", "coherent_spline", "cpd", "cplat", "gapc",
    "gapc_mcp", "lc", "lc2", "lc_svd", "local_trend", "m6", "m7", "m7x", "m8", "mlr", "product_ratio",
    "pspline", "ptd", "rh", "splat",
)  # fmt: skip
OFFSET = {"age": list(range(76, 86)), "value": [-4 + 0.1 * k for k in range(10)]}
#: A label's model, settings and options of the forecast. The variants keep or draw something more.
CASES = {name: (name, {}, {}) for name in MODELS} | {
    # Hundreds of Adam's steps in single precision carry a processor's rounding into the third digit.
    "cae": ("cae", {"max_epochs": 10, "seeds": 2}, {}),
    "adapt-spline": ("adapt", {"rank": 2, "extrapolation": "spline"}, {"jump_off": "smoothed"}),
    "auto-members": ("auto", {"members": ["steady_trend", "lc", "pspline"]}, {"jump_off": "observed"}),
    "cae-lookback": ("cae", {"max_epochs": 10, "seeds": 1, "lookback": 6}, {"jump_off": "observed"}),
    "coda-arima": ("coda", {"extrapolation": "arima"}, {}),
    "gapc-offset": ("gapc", {"age_level": False, "period": ["constant"], "offset": OFFSET}, {}),
    "gapc_mcp-by-horizon": ("gapc_mcp", {"penalty": [0.02, 0.004, 0.001]}, {}),
    "lc-bootstrap": ("lc", {"bootstrap": "semiparametric", "replicates": 4}, {"jump_off": "observed"}),
    "lc-calibrated": ("lc", {"lookback": 10}, {"calibrate": True, "level": 80}),
    "lc_svd-observed": ("lc_svd", {"extrapolation": "arima"}, {"interval": "observed"}),
}

QUICK = ["horizon=2", "paths=20"]
COMMANDS = {
    "inspect": ["inspect"],
    "forecast": [
        "forecast", "model=lc", "annuity.age=80", "annuity.interest=0.03", "insurance.age=80",
        "insurance.interest=0.03", "scenario.cause=cancer", "scenario.change=-0.3", "workbook=true", *QUICK,
    ],
    "tune": ["tune", "model=lc_svd", "model.grid.rank=[1,2]", "cv.folds=2", *QUICK],
    "tune by blocks": ["tune", "model=gapc_mcp", "model.grid.penalty=[0.01,0.02]", *QUICK],
    "backtest": ["backtest", "models=[lc,lc_svd]", "origins=2012-2015", *QUICK],
    "sweep": ["-m", "backtest", "model=lc_svd", "model.rank=1,2", "origins=last", *QUICK],
}  # fmt: skip
GROUPS = {
    "cv": ("block", "rolling_origin"),
    "search": ("coarse_to_fine", "published"),
    "cluster": ("slurm", "slurm_gpu"),
    "experiment": (
        "adapt_comparison", "adapt_grid", "cae_comparison", "cae_paper", "coda_sweden", "coherent_usa",
        "group_mcp_countries", "group_mcp_simulation", "group_mcp_usa",
    ),
}  # fmt: skip


def fitted(label):
    name, settings, _ = CASES[label]
    classes = (getattr(mn.models, each) for each in mn.models.__all__)
    return mn.fit(next(each for each in classes if each.name == name)(**settings), mn.read(POPULATION))


def forecast_of(label, fit):
    return fit.forecast(4, paths=100, **CASES[label][2])


def numbers(forecast):
    """Rates and life expectancy, with their intervals, at every third age of the first and the last year."""
    expectancy = forecast.life_expectancy().rename(columns={"e": "value"}).assign(of="life expectancy")
    table = pd.concat([forecast.to_frame().rename(columns={"rate": "value", "cause": "of"}), expectancy])
    kept = table["year"].isin(forecast.years[[0, -1]]) & table["age"].isin(forecast.ages[::3])
    return table[kept].reset_index(drop=True)


def about_model(forecast):
    fit = forecast.fit
    return {
        "tables": {name: list(table) for name, table in (fit.tables() | forecast.tables()).items()},
        "factors": dict.fromkeys(fit.factors()["factor"]),
        "summary": keys_of(fit.summary()),
        "forecast summary": keys_of(forecast.summary()),
    }


def keys_of(content):
    return {key: keys_of(value) for key, value in content.items()} if isinstance(content, dict) else None


def argument_defaults():
    found = {}
    for module in map(import_module, MODULES):
        things = {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
        for name, thing in dict(things).items():
            if inspect.isclass(thing) and module is not mn.models:
                things |= {f"{name}.{key}": part for key, part in inspect.getmembers(thing) if key[0] != "_"}
        for name, thing in things.items():
            if inspect.isfunction(thing) or inspect.ismethod(thing):
                parameters = inspect.signature(thing).parameters.values()
                found[name] = {
                    each.name: repr(each.default) for each in parameters if each.default is not each.empty
                }
    return {name: defaults for name, defaults in found.items() if defaults}


def setting_defaults():
    return {name: plain(vars(getattr(mn.models, name)().settings)) for name in mn.models.__all__}


def config(*words):
    """As `--cfg job` shows it, less the keys that say how a model is built and checked."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*words, "--cfg", "job"]) == 0
    found = yaml.safe_load(printed.getvalue())
    for key in ("_target_", "accepts", "needs", "per_horizon"):
        found["model"].pop(key, None)
    return found


def changes(new, old):
    """The parts of `new` that `old` lacks or has otherwise."""
    if not (isinstance(new, dict) and isinstance(old, dict)):
        return new
    return {
        key: changes(value, old.get(key)) for key, value in new.items() if key not in old or old[key] != value
    }


def command_defaults():
    """Those of the plain command, and what each choice of a config changes."""
    usual = config()
    choices = [f"{group}={name}" for group, names in ({"model": MODELS} | GROUPS).items() for name in names]
    return {"": usual} | {choice: changes(config(choice), usual | {"model": {}}) for choice in choices}


def attributes():
    data = mn.read(POPULATION)
    tuning = mn.tune("lc_svd", data, 2, grid={"rank": [1]}, cv={"folds": 1})
    backtest = mn.backtest("lc_svd", data, "last", 2, intervals=False)
    table = mn.demography.LifeTable.from_rates(
        torch.tensor(data.rates[0, :, 0]), data.ages.tolist(), data.age_widths.tolist(), None
    )
    return {
        type(thing).__name__: {name: kind_of(getattr(thing, name)) for name in dir(thing) if name[0] != "_"}
        for thing in (data, tuning, tuning.fit, tuning.fit.forecast(2, paths=20), backtest, table)
    }


def kind_of(value):
    return (
        "callable" if callable(value) else f"{type(value).__name__}{list(getattr(value, 'shape', ())) or ''}"
    )


def outputs(label):
    """The files that a command writes, with their columns, keys or sheets."""
    return files_written([*COMMANDS[label], f"data.path={POPULATION}", f"out={label}"], Path(label))


def files_written(words, out):
    assert main(words) == 0
    files = (path for path in sorted(out.rglob("[!.]*")) if "tensorboard" not in path.parts[:-1])
    return {path.relative_to(out).as_posix(): _layout(path) for path in files}


def _layout(path):
    if path.suffix == ".csv":
        return list(pd.read_csv(path))
    if path.suffix == ".xlsx":
        return openpyxl.load_workbook(path).sheetnames
    if path.name in ("summary.json", "best.yaml"):
        return keys_of(yaml.safe_load(path.read_text()))
    return None


def plain(content):
    return json.loads(json.dumps(content))
