import numpy as np
import pytest

import mortnet as mn
from tests.support import poisson_population

AGES = np.arange(70, 111)
TRUTH = -np.logaddexp(0, 2.9 - 0.125 * (AGES[:, None] + 0.5 - 80) + 0.01 * np.arange(40))


def survivors(people, shares=(1,), seed=0):
    """A simulated population under Kannisto's law, whose top ages are empty."""
    lived = (people * np.exp(-np.exp(TRUTH[:, :1]).cumsum(0))).round()
    rates = TRUTH[:, :30] + np.log(shares)[:, None, None]
    return poisson_population(rates, lived, seed, ages=[*AGES[:-1], "110+"], years=range(1985, 2015))


@pytest.mark.parametrize("shares", [(1,), (0.3, 0.7)])
@pytest.mark.parametrize("seed", range(2))
def test_a_small_populations_oldest_rates_rise_and_are_near_the_truth(shares, seed):
    forecast = mn.fit(
        mn.models.Auto(long_run={70: 0.01, 110: 0.004}), survivors(2000, shares, seed)
    ).forecast(10, paths=20)
    assert (np.diff(forecast.rate[-1, 10:], axis=0) > 0).all()
    np.testing.assert_allclose(np.log(forecast.rate[-1, 25:]), TRUTH[25:, 30:], atol=0.15)


def test_one_cause_alone_is_not_held_to_the_law_of_all():
    flat = poisson_population(
        np.full((1, 41, 20), np.log(0.01)) - 0.01 * np.arange(41)[:, None], 1e6, ages=AGES
    )
    rate = mn.fit("auto", flat).forecast(1, paths=20).rate[0, :, 0]
    assert rate[-1] / rate[10] == pytest.approx(np.exp(-0.3), rel=0.05)
