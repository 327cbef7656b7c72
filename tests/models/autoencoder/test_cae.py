import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from benchmarks.autoencoder import eight_causes
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mortnet as mn
from mortnet.cli.main import main
from mortnet.models import Autoencoder
from mortnet.settings.catalogue import group_config
from mortnet.training import resuming
from tests.support import (
    fitted_log_rates,
    from_rates,
    on_each_report,
    poisson_population,
    straight_lines,
    wandering,
)


@pytest.fixture(scope="module")
def data():
    return poisson_population(wandering(causes=2, cohort=0), 1e6)


@pytest.fixture(scope="module")
def fit(data):
    return mn.fit(Autoencoder(seeds=3), data)


def latent(fit):
    """[seed, year]."""
    return (
        fit.factors()
        .query("factor == 'latent'")
        .pivot(index="component", columns="year", values="value")
        .to_numpy()
    )


def decoded(fit, numbers):
    """[seed, cause, age, n]."""
    return fit.model.decoded(torch.tensor(numbers)).detach().numpy()


def test_sensitivities_are_the_finite_differences_of_the_decoder(fit):
    slopes = (decoded(fit, latent(fit) + 1e-5) - decoded(fit, latent(fit) - 1e-5)) / 2e-5
    table = fit.tables()["sensitivities"]
    for column, expected in (
        ("sensitivity", slopes.mean(0)),
        ("least", slopes.min(0)),
        ("most", slopes.max(0)),
    ):
        np.testing.assert_allclose(table[column], expected.T.ravel(), atol=1e-7)


@pytest.mark.may_warn("truncated")
def test_the_forecast_pools_each_seeds_drift(fit):
    past = latent(fit)
    ahead = past[:, -1:] + np.diff(past).mean(1, keepdims=True) * np.arange(1, 8)
    np.testing.assert_allclose(np.log(fit.forecast(7).rate[:2]), decoded(fit, ahead).mean(0))
    np.testing.assert_allclose(fitted_log_rates(fit), decoded(fit, past).mean(0))


@pytest.mark.parametrize("direction", [1, -1])
def test_the_latent_series_moves_with_mortality_from_any_start(direction):
    truth = straight_lines(ages=8)[..., ::direction]
    fit = mn.fit(Autoencoder(seeds=6, start="random"), from_rates(np.exp(truth)))
    assert (direction * np.diff(latent(fit)) < 0).all()
    assert (fit.tables()["sensitivities"]["least"] > 0).all()
    np.testing.assert_allclose(fitted_log_rates(fit), truth, atol=0.04)


def test_the_spread_of_the_seeds_enters_the_paths(fit, monkeypatch):
    straight = np.linspace(0.5, -0.5, 20) * np.array([[1], [0.6], [0.2]])
    monkeypatch.setattr(Autoencoder, "latent", lambda _: torch.tensor(straight))
    errors = list(fit.model.sample(mn.Draws(fit.data, 4, 3, torch.Generator().manual_seed(0), None, 1)))[-1]
    own = decoded(fit, straight[:, -1:] + 4 * np.diff(straight)[:, :1])[..., 0]
    assert own.std(0).max() > 0.03
    np.testing.assert_allclose(errors, own - own.mean(0), atol=1e-9)


@pytest.mark.may_warn("not_converged")
@pytest.mark.parametrize("ages", [1, 2, 3, 5, 19])
def test_the_fast_decoder_and_the_trained_loss_are_those_of_the_networks(ages):
    data = poisson_population(wandering(causes=2, ages=ages, years=6))
    model = mn.fit(Autoencoder(seeds=2, max_epochs=20, penalty=0), data).model
    each = model.decoded(model.latent())
    torch.testing.assert_close(model.fast_decoder()(model.latent()), each, atol=1e-11, rtol=0)
    errors = each - torch.tensor(np.log(data.rates))
    torch.testing.assert_close(errors.square().sum((1, 2)).sqrt().sum(1), model.training_loss)
    assert sum(isinstance(layer, torch.nn.Conv2d) for layer in model.modules()) == 4


def test_a_second_latent_number_finds_a_second_index():
    age, time = np.linspace(-1, 1, 8)[:, None], np.linspace(0, 1, 20)
    truth = (-4 + age - 0.4 * time + 0.15 * age * np.sin(14 * time))[None]
    one, two = (
        fitted_log_rates(mn.fit(Autoencoder(seeds=2, latent_width=width), from_rates(np.exp(truth))))
        for width in (1, 2)
    )
    assert np.abs(two - truth).mean() < min(0.01, np.abs(one - truth).mean() / 3)


@pytest.mark.may_warn("gaps", "truncated")
def test_a_single_stage_learns_the_drift_of_a_simulated_line_across_a_year_without_data():
    truth = straight_lines(ages=8)
    data = from_rates(np.exp(truth[..., :-2]))
    data = data.without_years(data.years == data.years[5])
    fit = mn.fit(Autoencoder(seeds=2, walk_steps=2, start="random"), data)
    learnt = torch.cat([network.drift for network in fit.model.networks]).detach().numpy()
    np.testing.assert_allclose(learnt, np.diff(latent(fit)).mean(1), rtol=0.05)
    ahead = np.log(fit.forecast(2, paths=20).rate[: len(truth)])
    np.testing.assert_allclose(ahead, decoded(fit, latent(fit)[:, -1:] + np.outer(learnt, [1, 2])).mean(0))
    np.testing.assert_allclose(ahead, truth[..., -2:], atol=0.04)


@pytest.mark.may_warn("not_converged", "truncated")
def test_another_network_is_saved_and_has_its_sensitivities_along_its_drift(data):
    model = Autoencoder(seeds=2, depth=3, latent_width=3, walk_steps=1, max_epochs=20, start="random")
    fit = mn.fit(model, data, log_dir="curves")
    fit.save("model.ckpt")
    pd.testing.assert_frame_equal(
        *(each.forecast(3, paths=20).to_frame() for each in (fit, mn.load("model.ckpt")))
    )
    drift = fit.factors().query("factor == 'drift'")["value"].to_numpy().reshape(2, 3)
    step = -1e-5 * (drift / np.linalg.norm(drift, axis=1, keepdims=True)).reshape(6, 1)
    slopes = (decoded(fit, latent(fit) + step) - decoded(fit, latent(fit) - step)) / 2e-5
    np.testing.assert_allclose(
        fit.tables()["sensitivities"]["sensitivity"], slopes.mean(0).T.ravel(), atol=1e-7
    )
    with pytest.raises(mn.MortnetError, match=r"leave out model\.lookback"):
        mn.fit(Autoencoder(walk_steps=1, lookback=5), data)


@pytest.mark.may_warn("levels_off", "truncated")
def test_long_forecasts_level_off(fit):
    pace = np.abs(np.diff(np.log(fit.forecast(300, paths=20).rate[-1]))).mean(0)
    assert pace[-1] < pace[0] / 10


@pytest.mark.may_warn("not_converged")
def test_the_default_soon_has_a_lower_loss_than_the_papers_training_at_five_times_the_epochs(data, fit):
    settings = group_config("experiment", "cae_paper")["model"]
    assert (settings["learning_rate"], settings["max_epochs"], settings["seeds"]) == (0.001, 15_000, 10)
    paper = mn.fit(Autoencoder(**settings | {"seeds": 1, "max_epochs": 5 * fit.iterations}), data)
    assert fit.summary()["loss"] < paper.summary()["loss"]


@pytest.mark.may_warn("not_converged")
def test_tuning_trains_penalties_folds_and_seeds_at_once_and_rejects_a_crushing_penalty(data, monkeypatch):
    sizes = []
    on_each_report(monkeypatch, lambda progress: sizes.append(progress.members))
    tuning = mn.tune(
        Autoencoder(seeds=2, max_epochs=150), data, 3, grid={"penalty": [1e-4, 100]}, cv={"folds": 3}
    )
    assert tuning.best == {"penalty": 1e-4} and set(sizes) == {2 * 3 * 2, 2}


def test_sensitivities_have_the_papers_signs(shared):
    data = eight_causes(mn.read(shared / "data/causes/hcd_jpn_male.csv", years=(1995, 2014)))
    fit = mn.fit("cae", data)
    assert fit.summary()["n_parameters"] == 1002
    mean = fit.tables()["sensitivities"].groupby(["cause", "age"])["sensitivity"].mean()
    assert (mean["nervous"].loc[70:] < 0).all() and (mean["circulatory"] > 0).all()


def killed_after(rounds, monkeypatch):
    """Counts the reports, and interrupts the run at that one."""
    seen = []

    def reporting(progress):
        seen.append(progress.stage)
        if len(seen) == rounds:
            raise KeyboardInterrupt

    monkeypatch.setattr(resuming, "_INTERVAL", 0)
    on_each_report(monkeypatch, reporting)
    return seen


@pytest.mark.may_warn("truncated")
def test_a_killed_run_goes_on_to_the_same_result_and_no_other_run_takes_its_state(data, fit, monkeypatch):
    seen, model = killed_after(3, monkeypatch), Autoencoder(seeds=3)
    with pytest.raises(KeyboardInterrupt):
        mn.fit(model, data, resume_dir="state")
    (file,) = Path("state").iterdir()
    other = mn.fit(model, data, seed=1, resume_dir="state")
    assert list(Path("state").iterdir()) == [file] and seen[3:].count("adam") == other.iterations / 50
    seen[3:] = []
    resumed = mn.fit(model, data, resume_dir="state")
    assert seen.count("adam") == fit.iterations / 50 and not Path("state").exists()
    pd.testing.assert_frame_equal(
        resumed.forecast(3).to_frame(), fit.forecast(3).to_frame(), check_exact=True
    )


def test_a_damaged_state_is_refused_with_the_way_out(data, monkeypatch):
    killed_after(1, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        mn.fit("cae", data, resume_dir="state")
    (file,) = Path("state").iterdir()
    file.write_bytes(file.read_bytes()[:500])
    with pytest.raises(mn.MortnetError, match=r"damaged or cut short; remove it"):
        mn.fit("cae", data, resume_dir="state")


def test_the_command_resumes_and_shows_the_latent_series_and_the_sensitivities(data, fit, monkeypatch):
    data.to_frame().to_csv("causes.csv", index=False)
    words, seen = ["causes.csv", "model=cae", "model.seeds=3", "paths=20"], killed_after(2, monkeypatch)
    assert main(words) == 130
    assert [path.name for path in Path("results").iterdir()] == ["resume"]
    assert main(words) == 0
    assert seen.count("adam") == json.loads(Path("results/summary.json").read_text())["iterations"] / 50
    pd.testing.assert_frame_equal(pd.read_csv("results/sensitivities.csv"), fit.tables()["sensitivities"])
    events = EventAccumulator(str(next(Path("results/tensorboard").iterdir()))).Reload()
    curve = events.Scalars("latent/seed_2")
    assert [point.step for point in curve] == data.years.tolist() and len(events.Scalars("loss/adam")) > 1
    np.testing.assert_allclose([point.value for point in curve], latent(fit)[1], atol=1e-6)
    assert Path("results/report.html").read_text().count("The model: Sensitivities") == 2


def test_the_papers_config_is_an_experiment(data):
    data.to_frame().to_csv("causes.csv", index=False)
    assert main(["causes.csv", "experiment=cae_paper", "model.max_epochs=2", "horizon=1", "paths=20"]) == 0
    summary = json.loads(Path("results/summary.json").read_text())
    assert (summary["model"], summary["settings"]["scaling"], summary["converged"]) == ("cae", "none", False)
