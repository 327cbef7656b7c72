"""Lightning's training of a model that gives only `build` and `forward`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from scipy.special import xlogy
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mortnet as mn
from mortnet.cli.main import main
from mortnet.training import resuming
from tests.own_models import Gompertz, Perceptron, poisson_glm
from tests.support import fitted_log_rates, poisson_population, saved_state, wandering


class Recorder(Callback):
    """Keeps each fit's metrics after each step. It may end the run at an epoch."""

    def __init__(self, killed_at=None):
        self.fits, self.killed_at = [], killed_at

    def on_train_start(self, trainer, plan):
        self.fits.append([])

    def on_train_batch_end(self, trainer, plan, outputs, batch, index):
        self.last_batch = batch
        self.global_step = trainer.global_step
        self.fits[-1].append({key: float(value) for key, value in trainer.callback_metrics.items()})

    def on_train_epoch_start(self, trainer, plan):
        if trainer.current_epoch == self.killed_at:
            raise KeyboardInterrupt


@pytest.fixture(scope="module")
def data():
    return poisson_population(wandering(2, 8, 20), 2000)


@pytest.mark.may_warn("gaps")
@pytest.mark.parametrize("people", [2e4, 1e7, 1e9])
def test_the_default_training_reaches_the_optimum_of_the_poisson_glm(people):
    data = mn.prepare(mn.simulate(population=people), ignore_years=2010)
    fit = mn.fit(Gompertz(), data)
    assert fit.converged and fit.iterations < 100
    np.testing.assert_allclose(fitted_log_rates(fit), poisson_glm(data), atol=1e-4)


@pytest.mark.parametrize(
    "file", ["hmd/ISL/Deaths_1x1.txt", "hmd/USA/Deaths_1x1.txt", "causes/who_swe_female.csv"]
)
def test_it_does_so_on_whole_real_files(shared, file):
    data = mn.read(shared / "data" / file, sex="female")
    np.testing.assert_allclose(fitted_log_rates(mn.fit(Gompertz(), data)), poisson_glm(data), atol=1e-3)


def test_a_models_own_loss_and_optimiser_are_used(data):
    class LeastSquares(Gompertz):
        def loss(self, batch):
            return (batch.weight * (self(batch.years) - batch.log_rate) ** 2).mean()

        def configure_optimizers(self):
            optimizer = torch.optim.Adam(self.parameters(), 0.2)
            return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.999)]

    fit, (age, year) = mn.fit(LeastSquares(), data), np.meshgrid(data.ages, data.years - 2000, indexing="ij")
    design = np.stack([age.ravel() ** 0, age.ravel(), year.ravel()], 1)
    best = np.linalg.lstsq(design, np.log(data.rates).reshape(2, -1).T)[0]
    assert fit.converged and fit.iterations > 100
    np.testing.assert_allclose(fitted_log_rates(fit).reshape(2, -1), (design @ best).T, atol=1e-4)


@pytest.mark.may_warn("not_converged")
def test_a_seed_sets_the_start_and_the_dropout_and_leaves_torchs_generator_alone(data):
    state = torch.get_rng_state()
    fits = [mn.fit(Perceptron(), data, seed=seed, trainer={"max_epochs": 5}) for seed in (0, 0, 1)]
    same, other = (np.abs(fitted_log_rates(fit) - fitted_log_rates(fits[0])).max() for fit in fits[1:])
    assert same == 0 < other and torch.equal(state, torch.get_rng_state())


def test_a_fit_that_runs_out_of_epochs_says_so_and_one_that_diverges_is_refused(data):
    with pytest.warns(mn.MortnetWarning, match=r"Perceptron did not converge.*raise trainer\.max_epochs"):
        fit = mn.fit(Perceptron(), data, trainer={"max_epochs": 7})
    assert (fit.converged, fit.iterations) == (False, 7)

    class Lost(Gompertz):
        def loss(self, batch):
            return self.coefficients.sub(1).sqrt().sum()

    with pytest.raises(mn.MortnetError, match="loss of Lost is nan in epoch 1"):
        mn.fit(Lost(), data)


@pytest.mark.may_warn("few_deaths", "not_converged", "truncated")
@pytest.mark.parametrize("own_rule", [False, True])
def test_held_out_years_choose_the_epochs_of_a_fit_to_all_the_years(data, own_rule):
    recorder, stopping = Recorder(), EarlyStopping("val_loss", patience=4)
    arguments = (
        {"callbacks": [recorder, stopping]}
        if own_rule
        else {"callbacks": recorder, "validation_years": 5, "patience": 4}
    )
    fit = mn.fit(Perceptron(), data, trainer=arguments, log_dir="curves")
    held_out = [point.value for point in EventAccumulator("curves").Reload().Scalars("deviance/validation")]
    trial, final = map(len, recorder.fits)
    assert fit.converged and trial == len(held_out) == final + 4
    assert fit.iterations == final == np.argmin(held_out) + 1
    assert recorder.last_batch.years[-1] == 2019
    early = mn.fit(Perceptron(), data.select(years=(2000, 2014)), trainer={"max_epochs": final})
    expected, later = early.forecast(5, paths=20).rate[:2] * 2000, data.deaths[..., 15:]
    deviance = 2 * (later * np.log(later / expected) - later + expected)
    assert min(held_out) == pytest.approx(deviance.mean(), rel=1e-5)
    # A step's callbacks see the `val_loss` of the epoch before.
    assert recorder.fits[0][final]["val_loss"] == pytest.approx(deviance.sum(), rel=1e-5)
    trained = EventAccumulator("curves").Reload().Scalars("deviance/training")[final - 1].value
    expected, earlier = np.exp(fitted_log_rates(early)) * 2000, data.deaths[..., :15]
    assert trained == pytest.approx(
        2 * (xlogy(earlier, earlier / expected) - earlier + expected).mean(), rel=1e-5
    )


def test_one_early_stopping_callback_serves_every_fold_afresh(data):
    def scores(folds):
        stopping = EarlyStopping("val_loss", patience=3)
        return mn.tune(
            Perceptron(), data, 2, cv={"folds": folds}, trainer={"callbacks": [stopping]}
        ).to_frame()

    assert scores(3)["score_2017"].item() == scores(1)["score_2017"].item()


@pytest.mark.parametrize("model", [Gompertz(), "cpd", "auto"], ids=["gradient", "solver", "members"])
def test_the_users_callbacks_and_logger_serve_both_plans(data, model):
    recorder, logger = Recorder(), CSVLogger("logs", name="", version="")
    saving = ModelCheckpoint("saved", every_n_train_steps=1)
    fit = mn.fit(model, data, trainer={"callbacks": [recorder, saving], "logger": logger})
    (steps,) = recorder.fits
    logged = pd.read_csv("logs/metrics.csv").filter(like="loss")
    assert len(steps) > 1 and steps[0]["train_loss"] == pytest.approx(
        logged.iloc[0].dropna().item(), rel=1e-6
    )
    assert not any("no notice" in text for text in fit.warnings)
    saved = torch.load(saving.best_model_path, weights_only=True)
    assert saved["global_step"] == recorder.global_step > 1
    torch.testing.assert_close(saved_state(saving.best_model_path), dict(fit.model.state_dict()))
    np.testing.assert_array_equal(fitted_log_rates(fit), fitted_log_rates(mn.fit(model, data)))


def test_lightnings_checkpoint_holds_the_trained_weights_and_the_optimisers_state(data):
    saving = ModelCheckpoint("saved", every_n_train_steps=1)
    fit = mn.fit(Gompertz(), data, trainer={"callbacks": [saving]})
    saved = torch.load(saving.best_model_path, weights_only=True)
    weights = {name.removeprefix("model."): part for name, part in saved["state_dict"].items()}
    assert weights.keys() >= {"age", "coefficients"}
    for name, part in weights.items():
        assert torch.equal(part, fit.model.state_dict()[name]), name
    assert saved["global_step"] == fit.iterations and saved["optimizer_states"][0]["state"]


def test_a_solver_says_which_arguments_it_ignores_and_gives_no_fit_if_stopped(data):
    arguments = {"max_epochs": 1, "precision": 32, "callbacks": [EarlyStopping("val_loss")]}
    with pytest.warns(
        mn.MortnetWarning, match="no notice of trainer.max_epochs, trainer.precision, EarlyStopping"
    ):
        assert mn.fit("cpd", data, trainer=arguments).converged

    class Stop(Callback):
        def on_train_batch_end(self, trainer, *_):
            trainer.should_stop = True

    with pytest.raises(mn.MortnetError, match="a callback stopped cpd"):
        mn.fit("cpd", data, trainer={"callbacks": [Stop()]})


def test_single_precision_trains_in_it_and_gives_a_model_in_double(data):
    recorder = Recorder()
    fit = mn.fit(Gompertz(), data, trainer={"precision": "32-true", "callbacks": [recorder]})
    assert (recorder.last_batch.deaths.dtype, fit.model.coefficients.dtype) == (torch.float32, torch.float64)
    np.testing.assert_allclose(fitted_log_rates(fit), poisson_glm(data), atol=5e-3)


@pytest.mark.may_warn("not_converged")
@pytest.mark.parametrize("interval", [0, 1e9], ids=["killed", "interrupted"])
def test_a_run_goes_on_from_its_last_epoch_to_the_same_fit(data, monkeypatch, interval):
    class Slow(Gompertz):
        configure_optimizers = Perceptron.configure_optimizers

    def fit(recorder, **options):
        return mn.fit(Slow(), data, trainer={"max_epochs": 12, "callbacks": [recorder]}, **options)

    monkeypatch.setattr(resuming, "_INTERVAL", interval)
    if not interval:
        monkeypatch.setattr(resuming.Resuming, "on_exception", lambda *_: None)
    with pytest.raises(KeyboardInterrupt):
        fit(Recorder(killed_at=8), resume_dir="state")
    resumed = fit(recorder := Recorder(), resume_dir="state")
    assert (len(recorder.fits[0]), resumed.iterations, Path("state").exists()) == (4, 12, False)
    np.testing.assert_array_equal(fitted_log_rates(resumed), fitted_log_rates(fit(Recorder())))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"max_epoch": 3}, "did you mean max_epochs"),
        ({"max_epochs": -5}, "Lightning refuses"),
        ({"callbacks": ["early"]}, "takes Lightning's Callback"),
        ({"precision": "bf16-true"}, "use bf16-mixed"),
        ({"validation_years": 18}, "leaves under 3 years"),
        ([], "must be a mapping"),
    ],
)
def test_wrong_arguments_of_the_trainer_are_named(data, arguments, message):
    with pytest.raises(mn.MortnetError, match=message):
        mn.fit(Gompertz(), data, trainer=arguments)


def test_the_command_passes_keys_and_objects_to_the_trainer(data, capsys):
    data.to_frame().to_csv("causes.csv", index=False)
    logger = "trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:logs}"
    assert main(["causes.csv", "model=test_gompertz", "trainer.max_epochs=1", logger, "paths=20"]) == 0
    assert "raise trainer.max_epochs" in capsys.readouterr().err
    assert len(pd.read_csv(next(Path("logs").rglob("metrics.csv")))["train_loss"]) == 1


def test_tensorboard_gets_scores_by_horizon_and_the_fits_pictures(data):
    tuning = mn.tune("lc_svd", data, 3, grid={"rank": [1, 2]}, cv={"folds": 2}, log_dir="tune")
    backtest = mn.backtest(tuning.fit.model, data, (2015, 2016), 3, log_dir="backtest", paths=20)
    tuned, tested = (EventAccumulator(folder).Reload() for folder in ("tune", "backtest"))
    expected = backtest.by_horizon("log_mse").loc["lc_svd"].to_dict()
    for curve in (tuned.Scalars("cv/log_mse_by_horizon"), tested.Scalars("log_mse_by_horizon/lc_svd")):
        assert {point.step: point.value for point in curve} == pytest.approx(expected, rel=1e-6)
    assert len(tested.Scalars("coverage_by_horizon/lc_svd")) == 3
    assert tuned.Tags()["images"] == [f"fit/{title}" for title in mn.plots.model(tuning.fit)] != []
    assert tuned.Images("fit/Factor year")[0].encoded_image_string.startswith(b"\x89PNG")
