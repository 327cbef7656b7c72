"""Other people's models, and their subclasses of mortnet's."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import pytest
import torch

import mortnet as mn
from mortnet.cli.main import main
from mortnet.core import registry
from tests.own_models import Gompertz, Perceptron
from tests.processes import python
from tests.support import fitted_log_rates, poisson_population, wandering, with_own


@pytest.fixture(autouse=True)
def _names_forgotten(monkeypatch):
    before = dict(registry.REGISTERED)
    yield
    registry.REGISTERED.clear()
    registry.REGISTERED.update(before)


@pytest.fixture(scope="module")
def data():
    return poisson_population(wandering(2, 8, 12))


class Solved(mn.Model):
    """A line for each age, in closed form. Its solver makes a tensor that `build` did not."""

    def build(self, batch):
        self.level = torch.nn.Parameter(batch.log_rate[..., :1])

    def solve(self, batch):
        time = batch.years - batch.years.mean()
        self.level.data = batch.log_rate.mean(2, keepdim=True)
        self.slope = torch.nn.Parameter((batch.log_rate @ time / time.square().sum())[..., None])
        self.register_buffer("middle", batch.years.mean())
        yield self.loss(batch).detach()

    def forward(self, years):
        return self.level + self.slope * (years - self.middle)


@pytest.mark.parametrize(
    "cls", [Gompertz, Solved, type("Brief", (Perceptron,), {"trainer_defaults": {"max_epochs": 20}})]
)
def test_a_sound_model_passes_the_contract_test(cls):
    mn.testing.check_model(cls)


def _broken(**methods):
    return type("Broken", (Solved,), methods)


def _remembering(self, batch):
    yield from Solved.solve(self, batch)
    self.shift = 0.1


class Table(Solved):
    """It stores the line's values, one parameter for each year, and looks them up."""

    def solve(self, batch):
        yield from super().solve(batch)
        self.table = torch.nn.Parameter(super().forward(torch.arange(2000, 2030)).detach())

    def forward(self, years):
        return self.table[..., years.long() - 2000] if hasattr(self, "table") else super().forward(years)


FAULTS = {
    "no parameter moves both a fitted rate and the last forecast": Table,
    "its forecast log rates fall": _broken(
        forward=lambda self, years: Solved.forward(self, years) - (self.level + 4) * (years > self.middle + 6)
    ),
    "must give \\[cause, age, year\\]": _broken(forward=lambda self, years: self.level),
    "cut off from the parameters": _broken(forward=lambda self, years: Solved.forward(self, years).detach()),
    "autograd gives a slope": _broken(
        forward=lambda self, years: (Solved.forward(self, years) + Solved.forward(self, years).detach()) / 2
    ),
    "out of order": _broken(forward=lambda self, years: Solved.forward(self, years.sort().values)),
    "do not restore it": _broken(
        shift=0, solve=_remembering, forward=lambda self, years: Solved.forward(self, years) + self.shift
    ),
    "a second fit is another": _broken(
        solve=lambda self, batch: (
            self.level.data.add_(np.random.default_rng().normal(0, 0.1)).sum()
            for _ in Solved.solve(self, batch)
        )
    ),
    "when all rates are halved": _broken(forward=lambda self, years: -4 + self.slope * (years - self.middle)),
    "Zeros, gaps": _broken(
        solve=lambda self, batch: (
            self.level.data.add_(0 * batch.deaths.log().sum()).sum() for _ in Solved.solve(self, batch)
        )
    ),
}


@pytest.mark.parametrize("finding", FAULTS)
def test_the_contract_test_names_what_a_model_breaks(finding):
    with pytest.raises(AssertionError, match=finding):
        mn.testing.check_model(FAULTS[finding])


def raised(parent):
    class Raised(parent):
        def forward(self, years):
            return super().forward(years) + 1

    return Raised


@pytest.mark.may_warn("not_converged", "truncated", "wide")
@pytest.mark.parametrize(
    "name", ["adapt", "apc", "auto", "cae", "coda", "gapc_mcp", "local_trend", "mlr", "pspline"]
)
def test_a_subclass_keeps_its_forward_everywhere_or_is_refused_at_saving(data, name):
    plain = with_own(
        name, rank=1, max_epochs=5, seeds=1, members=["cohort_trend"], bases=["constant"], lambda_age=1
    )
    model = raised(type(plain))(**plain.given)
    theirs, own = (mn.fit(each, data).forecast(2, paths=20, calibrate=False) for each in (plain, model))
    np.testing.assert_allclose(fitted_log_rates(own.fit), fitted_log_rates(theirs.fit) + 1)
    np.testing.assert_allclose(own.rate, np.e * theirs.rate)
    errors = mn.backtest([plain, model], data, "last", 1, intervals=False).by_horizon("log_mse")[1]
    assert errors[name] < 0.1 and abs(errors["Raised"] ** 0.5 - 1) <= errors[name] ** 0.5
    held = {key: [model.setting_values[key]] for key in model.spec.grid}
    tuning = mn.tune(model, data, 1, grid=held, cv={"name": "rolling_origin", "folds": 1})
    assert tuning.score**2 / 16 == pytest.approx(errors["Raised"], rel=1e-4)
    for save in (own.fit.save, tuning.save_settings):
        with pytest.raises(mn.MortnetError, match="Raised cannot be saved"):
            save("saved")
    assert not Path("saved").exists()
    mn.register("raised")(type(model))
    own.fit.save("saved")
    np.testing.assert_array_equal(mn.load("saved").forecast(2, paths=20, calibrate=False).upper, own.upper)


def test_a_subclass_with_a_loss_of_its_own_starts_from_the_solver_and_follows_the_gradient(data):
    class ByDeviance(mn.models.LeeCarterSVD):
        def loss(self, batch):
            return mn.Model.loss(self, batch)

    fits = [fitted_log_rates(mn.fit(model, data)) for model in (ByDeviance(), "lc", "lc_svd")]
    assert np.abs(fits[0] - fits[1]).max() < 1e-4 < np.abs(fits[2] - fits[1]).max()


def test_an_instance_keeps_what_its_constructor_was_given(data):
    @mn.register("shifted")
    class Shifted(mn.models.LeeCarterSVD):
        def __init__(self, shift=0.0, **settings):
            super().__init__(**settings)
            self.shift = shift

        def forward(self, years):
            return super().forward(years) + self.shift

    assert mn.backtest(Shifted(2), data, "last", 1, intervals=False).by_horizon("log_mse").iloc[0, 0] > 3
    with pytest.raises(mn.MortnetError, match=r"Shifted cannot be saved.*do not restore it"):
        mn.fit(Shifted(2), data).save("model.ckpt")


def test_a_fitted_model_that_is_given_again_starts_afresh(data):
    first, shorter = mn.fit(Gompertz(degree=2), data), data.select(ages=(62, 66))
    again = mn.fit(first.model, shorter)
    np.testing.assert_array_equal(
        fitted_log_rates(again), fitted_log_rates(mn.fit(Gompertz(degree=2), shorter))
    )


def test_autograd_works_on_windows_that_a_solver_has_used_and_within_auto(data):
    assert set(mn.backtest(["lc_svd", Gompertz()], data, "last", 1).windows()["status"]) == {"ok"}
    members = mn.fit(mn.models.Auto(members=["cohort_trend", "test_gompertz"]), data).summary()["members"]
    assert members["test_gompertz"]["weight"] > 0


def test_block_validation_scores_a_plain_model(data):
    tuning = mn.tune(Gompertz(), data.select(years=(2000, 2005)), 1, cv="block")
    assert tuning.to_frame()["score"].between(1e-4, 0.02).all()


def test_each_setting_is_declared_once():
    class Model(Gompertz):
        """Mine."""

        @dataclass(frozen=True)
        class Settings(Gompertz.Settings):
            degree: int = 2
            link: Literal["log", "logit"] = "log"
            widths: tuple[int, ...] = ()
            title: str | None = None

    assert Model.__doc__.startswith(
        "Mine.\n\nArgs:\n    degree: Of the trend. Takes a whole number from 1 to 3. Default: 2."
    )
    assert Model(widths=[3, 4]).settings == Model.Settings(2, "log", (3, 4), None)
    assert Model().spec.grid == {"degree": [1, 2]}
    for wrong, message in [
        ({"degree": 4}, "1 to 3"),
        ({"link": "x"}, "log or logit"),
        ({"widths": [0.5]}, "whole"),
        ({"titel": ""}, "title"),
    ]:
        with pytest.raises(mn.MortnetError, match=message):
            Model(**wrong)
    with pytest.raises(mn.MortnetError, match="must be decorated with @dataclass"):
        type("Bare", (Gompertz,), {"Settings": type("Settings", (Gompertz.Settings,), {"degree": 2})})


def test_the_settings_of_mortnets_models_are_read_without_torch():
    script = "import sys, mortnet.cli.main as m; m.main(['model=adapt', '--cfg', 'job']);"
    script += "sys.exit('torch' in sys.modules)"
    done = python("-c", script)
    assert done.returncode == 0 and "lambda_age: 0.0001" in done.stdout


@pytest.mark.parametrize(
    ("name", "message"),
    [("lc", "taken"), ("test_gompertz", "taken"), ("a/b", "letters"), (Solved, "letters")],
)
def test_a_name_that_is_taken_or_unusable_is_refused(name, message):
    with pytest.raises(mn.MortnetError, match=message):
        mn.register(name)(raised(Solved))


def test_a_description_reaches_the_files_the_terminal_and_the_report(data, capsys):
    class Told(mn.Description):
        def tables(self):
            return {"slopes": pd.DataFrame({"slope": self.model.slope.flatten().numpy()})}

        def warnings(self):
            return ["mind the gap"]

        def notes(self):
            return [("law", "a <straight> line")]

    mn.register("told")(type("Telling", (Solved,), {"describe": lambda self, data: Told(self, data)}))
    data.to_frame().to_csv("causes.csv", index=False)
    assert main(["causes.csv", "model=told", "paths=20"]) == 0
    printed, page = capsys.readouterr(), Path("results/report.html").read_text()
    assert "law       a <straight> line" in printed.out and "mind the gap" in printed.err
    assert "a &lt;straight&gt; line" in page and len(pd.read_csv("results/slopes.csv")) == 16


def test_a_config_in_the_released_form_still_works(data):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/old.yaml").write_text(
        "defaults: [lc_svd, _self_]\n_target_: mortnet.models.lc_svd.LeeCarterSVD\nrank: 2\n"
        "needs: []\naccepts: {rank: {integer: [1, 200]}}\n"
    )
    data.to_frame().to_csv("causes.csv", index=False)
    assert main(["--config-dir", "mine", "causes.csv", "model=old", "paths=20"]) == 0
    assert mn.load("results/model.ckpt").settings["rank"] == 2
