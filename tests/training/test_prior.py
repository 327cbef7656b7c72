from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import mortnet as mn
from mortnet.cli.main import main
from mortnet.estimation.prior import PriorModule, forecast_error
from mortnet.trend.priors import CHOSEN, CONSTANTS, SHIPPED, USUAL_PRIOR, as_prior, constants, with_fixed
from tests.nations import nation
from tests.support import ROOT, poisson_population, straight_lines, three_regions, wandering

CPU = torch.device("cpu")
ORIGINAL = as_prior("prior", "original")


@pytest.mark.parametrize(("causes", "plain"), [(1, False), (2, True)])
def test_the_gradient_through_the_filter_is_that_of_finite_differences(causes, plain):
    data = poisson_population(wandering(causes, 6, 17) - 1, 1e6, ages=range(0, 60, 10))
    module = PriorModule(ORIGINAL.constants["all_causes"])

    def error(change):
        values = torch.func.functional_call(module, {"change": change}, ())
        return forecast_error(data, with_fixed(values), CPU, plain=plain)

    assert torch.autograd.gradcheck(
        error, torch.full_like(module.change, 0.1).requires_grad_(), fast_mode=True
    )


@pytest.mark.may_warn("truncated")
def test_the_error_that_is_trained_on_is_that_of_the_public_trend():
    data, prior = poisson_population(wandering(1, 6, 16), 1e9), constants("original")
    settings = {key: prior[key] for key in ("damping", "rise_damping")}
    model = mn.models.LocalTrend(agility=1, long_run=0.015, follow_cohorts=True, prior="original", **settings)
    forecast = mn.fit(model, data.select(years=(2000, 2014)), shocks="none").forecast(1, paths=20)
    expected = np.log(np.mean(np.log(forecast.rate[0, :, 0] / data.rates[0, :, -1]) ** 2))
    assert float(forecast_error(data, prior, CPU)) == pytest.approx(expected, abs=1e-4)


def test_a_prior_learns_that_simulated_children_improve_faster_and_forecasts_others_better():
    def population(seed):
        logs = straight_lines(1, 4, 22, 0)[..., :1] - np.outer([0.05, 0.05, 0.015, 0.015], np.arange(22))
        return poisson_population(logs, 5000, seed, ages=[0, 5, 10, 55])

    prior = mn.train_prior([*map(population, range(4))], "original", trainer={"max_epochs": 6})
    assert prior.constants["all_causes"]["improvement.child"] > 1.3
    assert prior.constants["by_cause"] == ORIGINAL.constants["by_cause"]
    new, old = (
        forecast_error(population(9), with_fixed(each.constants["all_causes"]), CPU)
        for each in (prior, ORIGINAL)
    )
    assert new < old


@pytest.mark.may_warn("truncated")
def test_the_experiment_writes_a_prior_that_a_checkpoint_and_saved_settings_then_hold():
    three_regions(ages=4, years=17).rename(columns={"region": "country"}).assign(sex="male").to_csv(
        "all.csv", index=False
    )
    assert main(["all.csv", "experiment=trend_prior", "trainer.max_epochs=1", "out=own"]) == 0
    saved = yaml.safe_load(Path("own/prior.yaml").read_text())["all_causes"]
    assert (saved["provenance"]["years"], saved["provenance"]["start"]) == ("2000-2016", "original")
    data = poisson_population(wandering(1, 4, 16))
    tuning = mn.tune(mn.models.LocalTrend(prior="own/prior.yaml"), data, 1, cv={"folds": 1})
    tuning.fit.save("model.ckpt")
    tuning.save_settings("best.yaml")
    Path("own/prior.yaml").unlink()
    expected = tuning.fit.forecast(paths=20, calibrate=True)
    for fit in (mn.load("model.ckpt"), mn.fit(mn.load_settings("best.yaml"), data)):
        assert fit.model.prior.tolist() == [*saved["constants"].values()]
        np.testing.assert_array_equal(fit.forecast(paths=20, calibrate=True).upper, expected.upper)
    assert [*saved["constants"].values()] != [*ORIGINAL.constants["all_causes"].values()]


@pytest.mark.parametrize("name", ["auto", "local_trend"])
@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_checkpoint_from_before_the_priors_has_the_original_one(name, version):
    assert mn.load(ROOT / f"tests/formats/{version}/{name}.ckpt").settings["prior"] == "original"


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_prior_credits_its_data(name):
    assert all("Mortality Database" in each["data"] for each in as_prior("prior", name).provenance.values())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version: 2", "format_version: 3", "upgrade it"),
        ("damping: 0.07", "damping: 7", r"has damping at 7, not a number from 0\.001 to 0\.9"),
        ("    break_size: 3.5\n", "", "lacks break_size"),
        ("break_size", "brake_size", "unknown constant"),
        ("by_cause:", "causes:", "needs by_cause"),
        ("format:", "[", "is not a mortnet prior file"),
    ],
)
def test_a_damaged_prior_is_refused_by_its_fault(old, new, message):
    ORIGINAL.save("prior.yaml")
    Path("prior.yaml").write_text(Path("prior.yaml").read_text().replace(old, new))
    with pytest.raises(mn.MortnetError, match=message):
        mn.models.Auto(prior="prior.yaml")


@pytest.mark.may_warn("not_converged")
def test_short_series_are_left_out_by_name_or_refused():
    short, long = (poisson_population(wandering(1, 3, years)) for years in (15, 16))
    with pytest.warns(mn.MortnetWarning, match="left out, as a prior needs over 15 periods.*: 1"):
        assert len(mn.train_prior([short, long], trainer={"max_epochs": 1}).constants["all_causes"]) == len(
            CONSTANTS
        )
    with pytest.raises(mn.MortnetError, match="a prior needs over 15 periods"):
        mn.train_prior(short)


def test_a_prior_of_the_first_format_gives_the_settings_that_were_saved_with_it():
    saved = mn.load(ROOT / "tests/formats/v2/own_prior.ckpt").model
    assert mn.models.LocalTrend(prior=ROOT / "tests/formats/v1/prior.yaml").settings == saved.settings


def test_a_prior_of_the_second_format_gives_the_settings_that_were_saved_with_it():
    saved = mn.load(ROOT / "tests/formats/v3/stated_rates.ckpt").model
    assert (
        mn.models.LocalTrend(prior=ROOT / "tests/formats/v2/prior.yaml").settings.prior
        == saved.settings.prior
    )


@pytest.mark.may_warn("not_converged")
def test_training_leaves_the_chosen_constants_as_they_are():
    learnt = mn.train_prior(mn.read(nation()), trainer={"max_epochs": 1}).constants["all_causes"]
    usual = as_prior("prior", USUAL_PRIOR).constants["all_causes"]
    assert [learnt[name] for name in CHOSEN] == [usual[name] for name in CHOSEN]
    assert learnt["taper.end"] != usual["taper.end"] or learnt["fading.old"] != usual["fading.old"]
