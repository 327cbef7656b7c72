import numpy as np
import pytest
from scipy.optimize import least_squares

import mortnet as mn
from tests.support import fitted_log_rates


@pytest.mark.parametrize("rank", [1, 3])
def test_each_cause_is_its_truncated_svd_with_a_drift(small, rank):
    fit = mn.fit(mn.models.LeeCarterSVD(rank=rank), small)
    for log_rate, forecast in zip(np.log(small.rates), fit.forecast(5).rate, strict=False):
        level = log_rate.mean(1, keepdims=True)
        u, d, v = np.linalg.svd(log_rate - level)
        k = d[:rank, None] * v[:rank]
        future = k[:, -1:] + (k[:, -1:] - k[:, :1]) / 19 * np.arange(1, 6)
        np.testing.assert_allclose(np.log(forecast), level + u[:, :rank] @ future)


def test_at_full_rank_each_cell_walks_on_from_its_observed_rate(small):
    log_rate = np.log(small.rates)
    forecast = mn.fit(mn.models.LeeCarterSVD(rank=10), small).forecast(1)
    np.testing.assert_allclose(
        np.log(forecast.rate[:-1, :, 0]), log_rate[..., -1] + np.diff(log_rate).mean(2)
    )


def test_the_factors_follow_lee_and_carters_constraints(small):
    sums = mn.fit("lc_svd", small).factors().groupby(["factor", "cause"])["value"].sum()
    np.testing.assert_allclose(sums["age"], 1)
    np.testing.assert_allclose(sums["year"], 0, atol=1e-10)


@pytest.mark.may_warn("gaps")
def test_with_gaps_it_is_the_least_squares_fit_to_the_other_cells(small):
    table = small.to_frame().query("cause == 'circulatory'").reset_index(drop=True)
    table.loc[(table.index % 13 == 0) | (table["year"] == 2007), "deaths"] = np.nan
    data = mn.read(table)
    observed, known = np.log(data.rates[0]), ~data.missing[0]

    def surface(p):
        return p[:10, None] + np.outer(p[10:20], p[20:])

    start = np.r_[np.nanmean(observed, 1), np.full(10, 0.1), np.linspace(1, -1, 20)]
    best = least_squares(
        lambda p: (surface(p) - observed)[known], start, xtol=1e-14, ftol=1e-14, gtol=1e-14
    ).x
    fitted = fitted_log_rates(mn.fit(mn.models.LeeCarterSVD(tolerance=1e-13), data))[0]
    np.testing.assert_allclose(np.delete(fitted, 7, 1), np.delete(surface(best), 7, 1), atol=1e-6)
    np.testing.assert_allclose(fitted[:, 7], (fitted[:, 6] + fitted[:, 8]) / 2)
