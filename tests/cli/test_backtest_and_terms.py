import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from mortnet.cli.main import main
from mortnet.models import GAPC, GroupMCP, LeeCarter
from tests.support import poisson_population, wandering

QUICK = ["horizon=2", "paths=20"]


@pytest.fixture
def data():
    data = poisson_population(wandering())
    data.to_frame().to_csv("all.csv", index=False)
    return data


def result(name):
    return (
        json.loads(Path("results", name).read_text())
        if name.endswith("json")
        else pd.read_csv(f"results/{name}")
    )


def test_backtest_gives_the_tables_of_the_python_call(data, capsys):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/clipped.yaml").write_text("defaults: [apc, _self_]\nclip: 2\n")
    models = "models=[lc,clipped,{name:lc,label:'=<b>$\\frac$</b>',lookback:5}]"
    assert main(["--config-dir", "mine", "backtest", "all.csv", models, "origins=2012-2017", *QUICK]) == 0
    label = "=<b>$\\frac$</b>"
    given = {"lc": "lc", "clipped": mn.models.APC(clip=2), label: LeeCarter(lookback=5)}
    expected = mn.backtest(given, data, (2012, 2017), 2, paths=20)
    tables = {
        "scores": expected.to_frame(),
        "scores_by_origin": expected.by_origin(),
        "comparisons": expected.comparisons(),
    }
    for name, table in tables.items():
        pd.testing.assert_frame_equal(result(f"{name}.csv"), table.replace(label, f"'{label}"))
    assert list(result("scores.csv")) == ["model", "horizon", "metric", "value"]
    assert set(result("windows.csv")["status"]) == {"ok"}
    page = Path("results/report.html").read_text()
    assert "&lt;b&gt;" in page and "<b>" not in page
    assert f"{1000 * tables['scores']['value'][0]:.2f}" in capsys.readouterr().out


def test_backtest_alone_scores_the_one_model_on_a_simulated_population():
    assert main(["backtest", "model=lc", "model.lookback=10", *QUICK]) == 0
    expected = mn.backtest(LeeCarter(lookback=10), mn.simulate(), horizon=2, paths=20).to_frame()
    pd.testing.assert_frame_equal(result("scores.csv"), expected)
    assert "These data are simulated" in Path("results/report.html").read_text()


def test_each_tuned_model_of_a_list_has_its_own_cross_validation(data):
    words = [
        "backtest",
        "all.csv",
        "models=[lc,{name:gapc_mcp,bases:[constant,linear]}]",
        "tuned=true",
        "origins=2015",
        *QUICK,
    ]
    for choice, kind in (([], list), (["cv=rolling_origin"], float)):
        assert main([*words, *choice]) == 0
        lc, mcp = map(json.loads, result("windows.csv")["tuned"])
        assert list(lc) == ["lookback"] and isinstance(mcp["penalty"], kind)


@pytest.mark.may_warn("truncated")
def test_own_terms_with_weights_and_an_offset_survive_best_yaml(data, capsys):
    cells = pd.MultiIndex.from_product([range(2000, 2022), range(60, 72)], names=["year", "age"]).to_frame(
        index=False
    )
    offset = cells.assign(offset=np.random.default_rng(0).normal(0, 1e-3, len(cells)))
    offset.assign(remark="simulated").to_csv("my offset.csv", index=False)
    words = [
        "model=gapc",
        "model.period=[constant,put:64.5]",
        "model.cohort=constant",
        "model.offset=my offset.csv",
    ]
    assert (
        main(
            ["tune", "all.csv", *words, "model.weights={year:[2003],weight:[0]}", "model.lookback=8", *QUICK]
        )
        == 0
    )
    assert "log m(x,t) = a(x) + k1(t) + (64.5-x)+ k2(t) + g(t-x) + offset(x,t)" in capsys.readouterr().out
    model = GAPC(
        period=["constant", "put:64.5"],
        cohort="constant",
        offset=offset,
        weights={"year": [2003], "w": [0]},
        lookback=8,
    )
    fit = mn.fit(model, data)
    Path("results").rename("tuned")
    assert main(["all.csv", "settings=tuned/best.yaml", *QUICK]) == 0
    pd.testing.assert_frame_equal(result("forecast.csv"), fit.forecast(2, paths=20).to_frame())
    for name, table in fit.tables().items():
        pd.testing.assert_frame_equal(result(f"{name}.csv"), table)
    assert result("summary.json")["deviance"] == pytest.approx(fit.summary()["deviance"])


def test_gapc_mcp_is_tuned_by_blocks_and_prints_its_formulas(data, capsys):
    assert main(["tune", "all.csv", "model=gapc_mcp", "model.bases=[constant,linear,bspline:2]", *QUICK]) == 0
    tuning = mn.tune(GroupMCP(bases=["constant", "linear", "bspline:2"]), data, 2)
    pd.testing.assert_frame_equal(result("cv.csv"), tuning.to_frame())
    assert result("summary.json")["cv"]["name"] == "block"
    formula = tuning.fit.summary()["formula"]
    assert formula in capsys.readouterr().out and formula in Path("results/report.html").read_text()
    Path("results").rename("tuned")
    assert main(["all.csv", "settings=tuned/best.yaml", *QUICK]) == 0
    assert Path("results/forecast.csv").read_text() == Path("tuned/forecast.csv").read_text()
    assert len(result("penalty_path.csv")) == 25


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["backtest", "models=[lc,lcc]"], "unknown model 'lcc'"),
        (["backtest", "models=[lc,3]"], "models has 3"),
        (["backtest", "models=[lc]", "model.long_run=own"], "models= takes the place of model.long_run="),
        (["backtest", "origins=[2010,2030]"], "must lie within"),
        (["backtest", "published=3"], "published must have a source"),
        (["forecast", "models=[lc,apc]"], "models= is for the task backtest"),
        (["model=lc", "model.weights=absent.csv"], "absent.csv"),
        (["model=lc", "model.weights=all.csv"], "expected the columns year, age and one of values"),
        (["model=lc", "model.offset={age:[60],value:[0]}"], "no value for year 2000, age 61"),
        (["model=rh", "model.algorithm=hunt_villegas", "model.cohort=free"], "for the terms of rh"),
    ],
)
def test_a_mistake_is_one_line(data, capsys, words, message):
    task = words[:1] if "=" not in words[0] else []
    assert main([*task, "all.csv", *words[len(task) :]]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("results").exists()


@pytest.mark.slow
def test_one_command_gives_table_4_beside_the_published_figures(shared, reference, capsys):
    file = str(shared / "data/hmd/USA/Deaths_1x1.txt")
    assert main(["backtest", file, "experiment=group_mcp_usa", "intervals=false"]) == 0
    errors = (
        result("scores.csv")
        .query("metric == 'log_mse'")
        .pivot(index="model", columns="horizon", values="value")
    )
    assert errors.shape == (10, 10) and errors.notna().all(axis=None)
    np.testing.assert_allclose(
        1000 * errors.loc["splat"], reference("gapc")["splat"]["backtest_mse_x1000"], rtol=0.02
    )
    printed = capsys.readouterr().out
    assert printed.count("  published ") == 10 and "33.52" in printed
    assert "33.52" in Path("results/report.html").read_text()
