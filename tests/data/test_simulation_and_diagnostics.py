import numpy as np
import pytest
import torch

import mortnet as mn
from mortnet.adjustments.shocks.years import episodes
from mortnet.estimation.diagnostics import last_year_warnings, suspected_breaks
from mortnet.forecasting.point import expectancy


def changed(data, rows, factor):
    table = data.to_frame()
    table.loc[table.eval(rows), "deaths"] *= factor
    return mn.read(table)


@pytest.mark.parametrize("seed", range(4))
def test_the_simulated_population_is_believable(seed):
    data = mn.simulate(seed=seed)
    e = expectancy(torch.tensor(data.rates.sum(0)), data)[0]
    assert 70 < e[0] < e[-1] < 86
    assert (np.diff(data.rates.sum(0)[7:], axis=0) > 0).all()
    assert data.causes[data.deaths[:, data.ages == 20].sum((1, 2)).argmax()] == "external"
    assert data.simulated
    assert not suspected_breaks(data)
    assert not last_year_warnings(data)


def test_the_seed_fixes_the_simulation():
    np.testing.assert_array_equal(mn.simulate(seed=1).deaths, mn.simulate(seed=1).deaths)
    assert (mn.simulate(seed=1).deaths != mn.simulate(seed=2).deaths).any()


def test_a_lasting_jump_is_a_suspected_break_and_a_passing_one_is_not():
    (jump,) = suspected_breaks(changed(mn.simulate(), "cause == 'cancer' and year >= 1999", 1.3))
    assert (jump.cause, jump.year, jump.change) == ("cancer", 1999, pytest.approx(0.3, abs=0.04))
    assert not suspected_breaks(changed(mn.simulate(), "cause == 'cancer' and year == 1999", 1.3))


def test_a_last_year_far_below_the_others_draws_a_warning_and_the_end_of_a_shock_does_not():
    for model in ("lc_svd", "local_trend"):
        with pytest.warns(mn.MortnetWarning, match=r"last year, 2019, is -\d+% .*ignore_years=2019"):
            mn.fit(model, changed(mn.simulate(), "year == 2019", 0.7))
    assert not last_year_warnings(changed(mn.simulate(), "2016 <= year <= 2018", 1.3))


def test_the_known_jumps_of_the_us_data_are_found(shared, us_males):
    assert ("infectious", 1987) in [(jump.cause, jump.year) for jump in suspected_breaks(us_males)]
    data = mn.read(shared / "data/hmd/USA_2022/Deaths_1x1.txt", sex="male")
    assert [str(episode) for episode in episodes(data)] == ["2020"]
