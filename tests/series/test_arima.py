import numpy as np
import pytest
import torch
from scipy import linalg, optimize, signal

from mortnet.series.arima import _FLAT, _positive_definite, fit_arima


def fitted(series, order, constant=True):
    series = torch.tensor(np.atleast_2d(series))
    return fit_arima(series, torch.full((len(series),), series.shape[1]), order, constant)


def test_forecasts_are_those_of_rs_forecast_package(reference):
    for known in reference("series").values():
        series, chosen = known["series"], known["auto_arima"]
        allowed, arima = 1e-3 * np.ptp(series), fitted(series, (1, 1, 0))
        np.testing.assert_allclose(
            arima.forecast(10)[0], known["arima_110_drift"]["forecast"], atol=allowed, rtol=0
        )
        assert arima.ar.item() == pytest.approx(known["arima_110_drift"]["ar1"], abs=1e-4)
        arima = fitted(series, tuple(chosen["order"]), "drift" in chosen["terms"])
        np.testing.assert_allclose(arima.forecast(10)[0], chosen["forecast"], atol=allowed, rtol=0)


@pytest.mark.parametrize(
    ("ar", "ma"), [([0.6], [0.3]), ([0.5, -0.3], []), ([], [-0.5, 0.2]), ([0.4, 0.2], [0.5])]
)
def test_the_fit_maximises_the_dense_gaussian_likelihood(ar, ma):
    size, p = 80, len(ar)
    series = (
        2 + signal.lfilter([1, *ma], [1, *-np.array(ar)], np.random.default_rng(0).normal(size=300))[-size:]
    )

    def response(point, steps):
        return signal.lfilter([1, *point[p:-1]], [1, *-point[:p]], np.eye(1, steps)[0])

    def covariance(point):
        weights = response(point, 2000)
        return linalg.toeplitz([weights[lag:] @ weights[: 2000 - lag] for lag in range(size + 5)])

    def cost(point):
        matrix, centred = covariance(point)[:size, :size], series - point[-1]
        return size * np.log(centred @ np.linalg.solve(matrix, centred)) + np.linalg.slogdet(matrix)[1]

    best = optimize.minimize(
        cost, [*ar, *ma, 2], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10}
    ).x
    arima = fitted(series, (p, 0, len(ma)))
    assert arima.converged.all()
    np.testing.assert_allclose(torch.cat([arima.ar[0], arima.ma[0], arima.mean]), best, atol=1e-4)
    joint = covariance(best)
    future = best[-1] + joint[size:, :size] @ np.linalg.solve(joint[:size, :size], series - best[-1])
    np.testing.assert_allclose(arima.forecast(5)[0], future, atol=1e-4)
    np.testing.assert_allclose(arima.responses(6)[0][0] / arima.sigma, response(best, 6), atol=1e-4)


def test_a_member_of_a_batch_ignores_its_padding_and_the_others():
    series = torch.tensor(np.random.default_rng(1).normal(size=(4, 40)).cumsum(1))
    length = torch.tensor([40, 25, 3, 1])
    batch = fit_arima(series, length, (1, 1, 1), True).forecast(4)
    for member, size in enumerate(length):
        np.testing.assert_allclose(
            batch[member], fitted(series[member, :size], (1, 1, 1)).forecast(4)[0], atol=1e-4
        )
    np.testing.assert_allclose(
        batch[2], series[2, 2] + (series[2, 2] - series[2, 0]) / 2 * torch.arange(1, 5)
    )
    np.testing.assert_allclose(batch[3], series[3, 0].item())


@pytest.mark.parametrize("values", [[-3.0], [0.0], [5.0, -5.0], [1e4, -0.01, 0.0], [-200.0, -1.0, 0.5, 40.0]])
def test_a_step_takes_each_curvature_as_upward(values):
    vectors = linalg.qr(np.random.default_rng(0).normal(size=(len(values),) * 2))[0]
    found = _positive_definite(torch.tensor(vectors * values @ vectors.T)[None])[0]
    np.testing.assert_allclose(found, vectors * (np.abs(values) + _FLAT) @ vectors.T, atol=1e-9, rtol=0)
