import numpy as np
import pytest
import torch
from scipy import linalg, signal
from scipy.special import binom

import mortnet as mn
from mortnet.models import APC, CPD, GAPC, CoDa, GroupMCP, LeeCarterSVD, ProductRatio
from mortnet.series.arfima import arfima_forecast, long_memory
from mortnet.series.auto_arima import auto_arima
from tests.support import from_rates, poisson_population, wandering

pytestmark = pytest.mark.may_warn("truncated")


def chosen(series, **options):
    series = torch.tensor(np.atleast_2d(series), dtype=torch.float64)
    return auto_arima(series, torch.full((len(series),), series.shape[1]), **options)


def dense_aicc(series, arima):
    p, d, q = arima.order[0].tolist()
    centred = np.diff(series, d) - arima.mean.item()
    n, spent = len(centred), p + q + 1 + int(arima.mean_error > 0)
    weights = signal.lfilter([1, *arima.ma[0].tolist()], [1, *(-arima.ar[0]).tolist()], np.eye(1, 4000)[0])
    matrix = linalg.toeplitz([weights[lag:] @ weights[: 4000 - lag] for lag in range(n)])
    variance = centred @ np.linalg.solve(matrix, centred) / n
    return (
        n * np.log(2 * np.pi * np.e * variance)
        + np.linalg.slogdet(matrix)[1]
        + 2 * spent * n / (n - spent - 1)
    )


def test_the_choice_has_rs_differences_and_no_worse_an_aicc(reference):
    for known in reference("series").values():
        arima, theirs = chosen(known["series"]), known["auto_arima"]
        assert arima.order[0, 1] == theirs["order"][1]
        # R starts a differenced series from a variance of 1e6, not infinity, which moves the fourth decimal.
        assert dense_aicc(known["series"], arima) < theirs["aicc"] + 1e-3
        if arima.order[0].tolist() == theirs["order"]:
            allowed = 1e-3 * np.ptp(known["series"])
            np.testing.assert_allclose(arima.forecast(10)[0], theirs["forecast"], atol=allowed, rtol=0)


@pytest.mark.parametrize(("ar", "d", "ma"), [([0.5, -0.6], 0, []), ([], 1, [0.7]), ([-0.6], 2, [])])
def test_a_simulated_order_is_the_commonest_choice(ar, d, ma):
    series = signal.lfilter([1, *ma], [1, *-np.array(ar)], np.random.default_rng(0).normal(size=(20, 200)))
    for _ in range(d):
        series = (series + 0.5 * (d == 1)).cumsum(1)
    arima = chosen(series)
    orders, counts = arima.order.unique(dim=0, return_counts=True)
    assert orders[counts.argmax()].tolist() == [len(ar), d, len(ma)]
    for polynomial in (*-arima.ar, *arima.ma):
        assert (np.abs(np.roots([1, *polynomial.tolist()])) < 1 / 1.01).all()


def test_a_member_ignores_its_padding_and_the_others():
    series = torch.tensor(np.random.default_rng(1).normal(0.3, 1, (5, 40)).cumsum(1))
    length = torch.tensor([40, 25, 9, 3, 1])
    batch = auto_arima(series, length).forecast(4)
    for member, size in enumerate(length):
        np.testing.assert_allclose(batch[member], chosen(series[member, :size]).forecast(4)[0], atol=1e-5)


@pytest.mark.parametrize("polynomial", [[0], [-4], [0.5, -4], [0.1, 0.5, -4]])
def test_series_without_noise_get_the_plainest_model(polynomial):
    arima = chosen(np.polyval(polynomial, np.arange(20)))
    assert arima.order[0, 1] == len(polynomial) - 1
    np.testing.assert_allclose(
        arima.forecast(1)[0], np.polyval(polynomial, 20), atol=0.21 * (len(polynomial) > 2) + 1e-9
    )


def test_the_shortest_series_keep_their_level():
    np.testing.assert_allclose(chosen([-4.1, -3.9, -4.0]).forecast(2), -4)


def test_long_memory_is_found_and_forecast():
    weights = binom(np.arange(300) - 0.6, np.arange(300))
    series = torch.tensor(signal.lfilter(weights, 1, np.random.default_rng(0).normal(size=(30, 300))))
    assert long_memory(series, series == series).median() == pytest.approx(0.4, abs=0.05)
    length, mean = torch.full((30,), 300), series.mean(1, keepdim=True)
    forecast = arfima_forecast(series, length, 200) - mean
    ideal = -(series - mean).flip(1)[:, :299] @ torch.tensor(
        binom(np.arange(1, 300) - 1.4, np.arange(1, 300))
    )
    assert np.corrcoef(forecast[:, 0], ideal)[0, 1] > 0.95
    assert 0 < forecast[:, -1].abs().mean() < forecast[:, 0].abs().mean() / 4


@pytest.mark.may_warn("rank")
@pytest.mark.parametrize(
    "model",
    [
        LeeCarterSVD,
        lambda **way: CPD(rank=2, **way),
        GAPC,
        GroupMCP,
        lambda **way: CoDa(kappa=0.05, **way),
        ProductRatio,
    ],
)
def test_arima_follows_a_turn_in_any_models_index_that_the_drift_misses(model):
    years = np.arange(43)
    index = np.cumsum(-0.04 + 0.002 * years + np.random.default_rng(0).normal(0, 0.001, 43))
    truth = (-6 + 0.1 * np.arange(10)[:, None] + index)[None]
    data = from_rates(np.exp(truth[..., :40]), exposure=1e8)
    drift, arima = (mn.fit(model(extrapolation=way), data) for way in ("drift", "arima"))
    misses = [np.abs(np.log(fit.forecast(3).rate) - truth[..., 40:]).max() for fit in (drift, arima)]
    assert misses[1] < 0.03 and misses[0] > 0.1
    assert 2 in set(arima.factors().query("factor == 'arima_d'")["value"])


def test_paths_of_a_period_arima_have_its_variance():
    index = signal.lfilter(
        [1], [1, 0.6], np.random.default_rng(0).normal(0, 0.02, 60)
    ).cumsum() - 0.03 * np.arange(60)
    data = from_rates(np.exp(-5 + 0.1 * np.arange(5)[:, None] + index)[None])
    forecast = mn.fit(GAPC(period=["constant"], extrapolation="arima"), data).forecast(8, paths=20_000)
    arima = chosen(index)
    ar = np.poly(np.append(np.roots([1, *(-arima.ar[0]).tolist()]), [1] * int(arima.order[0, 1])))
    response = signal.lfilter([1, *arima.ma[0].tolist()], ar.real, np.eye(1, 8)[0])
    drift = signal.lfilter([1 - arima.ar.sum().item()], ar.real, np.ones(8))
    spread = np.sqrt(
        arima.sigma.item() ** 2 * (response**2).cumsum() + (arima.mean_error.item() * drift) ** 2
    )
    assert arima.order[0, ::2].any()
    np.testing.assert_allclose(np.log(forecast.upper / forecast.rate)[0, 0], 1.96 * spread, rtol=0.04)


def test_the_cohort_order_can_be_chosen():
    fit = mn.fit(APC(cohort_order="auto"), poisson_population(wandering(ages=30, years=30), 1e7))
    order = fit.factors().query("factor in ['cohort_p', 'cohort_d', 'cohort_q']")["value"]
    arima = chosen(fit.factors().query("factor == 'cohort'")["value"].to_numpy())
    assert order.tolist() == arima.order[0].tolist() != [1, 1, 0]
    fixed = mn.fit(APC(cohort_order=order.tolist(), cohort_drift=bool(arima.mean)), fit.data)
    np.testing.assert_allclose(fit.forecast(5).rate, fixed.forecast(5).rate, rtol=1e-4)
