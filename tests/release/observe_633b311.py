"""What release 633b311 added for a user's program: several populations, references, shocks, books, base
tables, capital and the networks. It is gathered by public names, so that any later release can run it."""

import inspect
import json
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

import mortnet as mn
from tests.release import observe

HERE = Path(__file__).parent / "633b311"
REGIONS, NATION, SCHEME, BOOK, BASE, SCALE = (
    str(HERE / "inputs" / f"simulated_{name}.csv")
    for name in ("regions", "nation", "scheme", "book", "base", "scale")
)
ROWS_KEPT = 6
#: Columns of text whose wording may improve.
WORDED = ("message",)

READINGS = {
    "men": lambda: mn.read(NATION, sex="male"),
    "sexes": lambda: mn.read(NATION, by="sex"),
    "causes": lambda: mn.read(REGIONS, sex="male", where={"region": "north"}),
    "regions": lambda: mn.read(REGIONS, by=["region", "sex"]),
    "scheme": lambda: mn.read(SCHEME, sex="male"),
    "schemes": lambda: mn.read(SCHEME, by="sex"),
}
SMALL_NETWORK = {"seeds": 2, "max_epochs": 3, "validation_years": 0}
#: A label's model, its settings, its data, and the options of the fit.
CASES = {
    # The checkpoint's layout for one population.
    "apci": ("APCI", {}, "men", {}),
    "auto-shock": ("Auto", {}, "men", {}),
    "lc-causes": ("LeeCarter", {}, "causes", {"shocks": "2020-2022", "shock": "ag2024"}),
    "lc-future-shocks": ("LeeCarter", {}, "men", {"shocks": "auto", "shock": {"frequency": 0.04}}),
    "lc-reference": ("LeeCarter", {}, "scheme", {"reference": "men", "shocks": "auto"}),
    "lcconv": ("LCConv", SMALL_NETWORK | {"filters": 4, "window": 4}, "men", {}),
    # Its layout for several.
    "auto-regions": ("Auto", {}, "regions", {}),
    "coherent_spline-sexes": ("CoherentSpline", {}, "sexes", {}),
    "common_age_effect": ("CommonAgeEffect", {}, "regions", {}),
    "deep-sexes": ("Deep", SMALL_NETWORK | {"layers": 2, "width": 8}, "sexes", {}),
    "lc-references": ("LeeCarter", {}, "schemes", {"reference": "sexes", "shocks": "auto"}),
    "lc-regions": ("LeeCarter", {}, "regions", {"shocks": "auto"}),
    "li_lee": ("LiLee", {}, "regions", {"shocks": "auto"}),
    "product_ratio-sexes": ("ProductRatio", {}, "sexes", {}),
}
#: New fits of these are pinned apart from the saved ones, and trained in double precision. A bias before a
#: batch norm has no gradient but rounding error, which Adam scales up to real steps in single precision.
#: The rates then differ between processors in the fourth digit.
NETWORKS = ("lcconv", "deep-sexes")
#: Those that are asked everything. The others are asked for their rates and life expectancy.
ASKED_EVERYTHING = ("lc-causes", "lc-reference", "lc-references", "lc-regions", "li_lee")

QUICK = ["horizon=2", "paths=20"]
VALUES = ["annuity.age=65", "annuity.interest=0.03", f"portfolio.path={BOOK}", "portfolio.interest=0.03"]
BY_REGION = [REGIONS, "data.by=[region,sex]"]
COMMANDS = {
    "inspect regions": ["inspect", *BY_REGION],
    "regions": [
        "forecast", *BY_REGION, "model=li_lee", "shocks=auto", "scenario.cause=cancer",
        "scenario.change=-0.3", "standard=europe", "population=last", "improvements.xtbml=true",
        "workbook=true", *VALUES, *QUICK,
    ],
    "scheme": [
        "forecast", SCHEME, "data.by=sex", f"reference.path={NATION}", "model=lc", "shocks=auto",
        "capital.one_year=true", "capital.refits=20", *VALUES, *QUICK,
    ],
    "base table": [
        "forecast", NATION, "data.by=sex", "model=apci", f"base_table.path={BASE}", "base_table.year=2015",
        f"base_table.scale={SCALE}", f"compare={HERE / 'checkpoints/product_ratio-sexes.ckpt'}", *VALUES,
        *QUICK,
    ],
    "from a checkpoint": [
        f"checkpoint={HERE / 'checkpoints/lc-reference.ckpt'}", "shock.preset=cmi", "annuity.age=65",
        "annuity.interest=0.03", "improvements.xtbml=true", *QUICK,
    ],
    "tune apart": ["tune", *BY_REGION, "model=lc_svd", "model.grid.rank=[1,2]", "cv.folds=2", *QUICK],
    "tune jointly": [
        "tune", NATION, "data.by=sex", "model=li_lee", "+model.grid.persistence=[0.5,0.995]", "cv.folds=2",
        *QUICK,
    ],
    "backtest regions": ["backtest", *BY_REGION, "models=[lc,li_lee]", "origins=2015-2017", *QUICK],
    "backtest a scheme": [
        "backtest", SCHEME, "data.sex=male", f"reference.path={NATION}", "models=[lc,lc_svd]", "shocks=auto",
        "origins=2018-2020", *QUICK,
    ],
    "prior": ["prior", NATION, "data.by=sex", "start_from=original", "trainer.max_epochs=1"],
}  # fmt: skip
CHOICES = {
    "model": ("apci", "auto", "common_age_effect", "deep", "lcconv", "li_lee", "local_trend"),
    "cluster": ("slurm_ddp",),
    "experiment": ("block_grid", "deep_paper", "lcconv_paper", "rolling_origin_grid", "trend_prior"),
}
#: The attributes that the manual offers.
ATTRIBUTES = {
    "Populations": "by labels causes ages age_widths years year_step rates deaths exposure missing sex "
    "source simulated notes preparation",
    "PopulationsFit": "by labels data reference settings seed converged iterations seconds warnings",
    "PopulationsForecast": "by labels fit causes ages years rate lower upper closing_rule converged "
    "calibrated warnings horizon level jump_off interval paths seed infant",
    "Valuation": "year ages draws",
}


@cache
def data(name):
    return READINGS[name]()


def fitted(label, **more):
    model, settings, reading, options = CASES[label]
    if "reference" in options:
        options = options | {"reference": data(options["reference"])}
    return mn.fit(getattr(mn.models, model)(**settings), data(reading), **options, **more)


def new_fit(label):
    """Fit a case, in double precision if it is a network."""
    return fitted(label, trainer={"precision": "64-true"}) if label in NETWORKS else fitted(label)


def answers(label, fit):
    forecast = fit.forecast(4, paths=100)
    tables = {"rates": forecast.to_frame(), "life expectancy": forecast.life_expectancy()}
    tables |= {"fitted": fit.fitted(), "factors": fit.factors(), **fit.tables()}
    if label in ASKED_EVERYTHING:
        tables |= _every_answer(fit, forecast)
    return {
        "tables": {name: excerpt(table) for name, table in tables.items()},
        "summary": observe.keys_of(fit.summary() | {"forecast": forecast.summary()}),
    }


def _every_answer(fit, forecast):
    several = hasattr(forecast, "by")
    book = pd.read_csv(BOOK)
    valuation = forecast.valuation(book if several else book[book["sex"] == "M"], 0.03)
    changed = forecast.scenario(fit.data.causes[0], -0.3, by=2025)
    rebased = forecast.rebased(BASE, 2015)
    tables = {
        "life table": forecast.life_table(2024, kannisto=True),
        "cohort life table": forecast.life_table(cohort=1955),
        "fitted life table": fit.life_table(2021),
        "annuity": forecast.annuity([65, 80], [0.02, 0.03], frequency=12, escalation=0.02),
        "annuity with a spouse": forecast.annuity(65, 0.03, spouse_age=62, spouse_share=0.5),
        "insurance": forecast.insurance(65, 0.03, term=10),
        "portfolio": valuation.to_frame(),
        "lives": valuation.lives(),
        "cash flows": valuation.cash_flows(),
        "risks": valuation.risks(),
        "standardised": forecast.standardised("europe"),
        "expected deaths": forecast.expected_deaths(pd.DataFrame({"age": [70, 75], "population": [9, 7]})),
        "dying of": forecast.dying_of(),
        "decomposition": forecast.decomposition(),
        "gradient": forecast.annuity_gradient(65, 0.03),
        "death distribution": forecast.death_distribution(),
        "gini": forecast.gini(),
        "indices": forecast.indices(),
        "improvements": forecast.improvements(),
        "scenario": changed.to_frame(),
        "gain": changed.gain(),
        "rebased": rebased.life_expectancy(),
        "rebased annuity": rebased.annuity(65, 0.03),
        "capital": forecast.capital(65, 0.03, refits=20),
        "changes": mn.compare(forecast, changed, 65, 0.03),
        "basis": mn.basis(BASE, 2015, SCALE).annuity(65, 0.03, year=2020),
    }
    if several:
        tables |= {"gaps": forecast.gaps(), "sum": forecast.sum(sex="male").life_expectancy()}
    return tables


def excerpt(table):
    """The table's length, and a few evenly spaced rows by column."""
    rows = np.unique(np.linspace(0, len(table) - 1, min(len(table), ROWS_KEPT)).round().astype(int))
    kept = table.iloc[rows].drop(columns=list(WORDED), errors="ignore").astype(object)
    return {"rows": len(table), "columns": observe.plain(kept.where(kept.notna(), None).to_dict("list"))}


def outputs(label):
    """The files that a command writes, with their columns, keys or sheets; and its tables' numbers."""
    layouts = observe.files_written([*COMMANDS[label], f"out={label}"], Path(label))
    tables = {name: excerpt(pd.read_csv(Path(label, name))) for name in layouts if name.endswith(".csv")}
    return {"files": layouts, "tables": tables}


def arguments(names):
    """For each of these public functions: the place of each argument, if it has one, and its default."""
    found = {}
    for name in names:
        thing = import_module("mortnet")
        for part in name.split(".")[1:]:
            thing = getattr(thing, part)
        found[name] = {
            each.name: {
                "place": at if each.kind is each.POSITIONAL_OR_KEYWORD else None,
                "default": None if each.default is each.empty else repr(each.default),
            }
            for at, each in enumerate(inspect.signature(thing).parameters.values())
        }
    return found


def command_defaults():
    """Those of the plain command, and what each choice of a config changes."""
    usual = observe.config()
    choices = [f"{group}={name}" for group, names in CHOICES.items() for name in names]
    return {"": usual} | {
        choice: observe.changes(observe.config(choice), usual | {"model": {}}) for choice in choices
    }


def attributes():
    fit = fitted("lc-references")
    forecast = fit.forecast(2, paths=20)
    things = data("regions"), fit, forecast, forecast.valuation(BOOK, 0.03)
    return {
        type(thing).__name__: {
            name: observe.kind_of(getattr(thing, name)) for name in ATTRIBUTES[type(thing).__name__].split()
        }
        for thing in things
    }


def freeze(interface):
    """Write the pinned files. Run it in an empty folder with the release, and give its `interface.txt`."""
    functions = [line.partition("(")[0] for line in Path(interface).read_text().splitlines() if "(" in line]
    fits = {label: fitted(label) for label in CASES}
    for label, fit in fits.items():
        fit.save(HERE / "checkpoints" / f"{label}.ckpt")
    pinned = {
        "defaults": {
            "arguments": arguments(functions),
            "settings": observe.setting_defaults(),
            "command": command_defaults(),
            "attributes": attributes(),
        },
        "answers": {label: answers(label, fit) for label, fit in fits.items()},
        "new_fits": {label: answers(label, new_fit(label)) for label in NETWORKS},
        "outputs": {label: outputs(label) for label in COMMANDS},
    }
    for name, content in pinned.items():
        lines = [f"{json.dumps(key)}: {_by_line(value)}" for key, value in content.items()]
        (HERE / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _by_line(content, depth=2):
    """JSON with a line for each table or function, so that a change shows which one it is."""
    if not (isinstance(content, dict) and depth and content) or "rows" in content:
        return json.dumps(content)
    depth -= 1 if "tables" in content else 2
    lines = [f"{json.dumps(key)}: {_by_line(value, max(depth, 0))}" for key, value in content.items()]
    return "{\n" + ",\n".join(lines) + "\n}"
