"""Each model recovers a simulated truth of a kind that it can hold."""

from dataclasses import dataclass

import numpy as np
import pytest

import mortnet as mn
from mortnet.core.registry import clone, model_spec
from tests.support import (
    QUICK_SETTINGS,
    SINGLE,
    assert_sound,
    fitted_log_rates,
    from_rates,
    model_cases,
    straight_lines,
    tidy,
    wandering,
    with_own,
)

pytestmark = pytest.mark.may_warn("jump_off", "one_cause", "rank", "truncated")


@dataclass(frozen=True)
class Case:
    name: str
    #: How much more slowly the rates fall with age.
    tilt: float = 0.1
    #: Whether all causes have one trend.
    coherent: bool = False
    #: Of a wave in the period index, which leaves its drift as it is.
    bends: float = 0
    #: What the model may take off a straight trend, in log rates after five years.
    levelling: float = 0

    @property
    def ages(self):
        return 6 if model_spec(self.name).defaults.get("cohort", "none") in ("none", "auto") else 30

    def truth(self, causes, years):
        link = straight_lines(causes, self.ages, years, self.tilt)
        link = link[:1] + link[..., :1] - link[:1, :, :1] if self.coherent else link
        q = 1 / (1 + np.exp(-link))
        return np.log(q / (1 - q / 2)) if model_spec(self.name).defaults.get("family") == "binomial" else link


_SPECIAL = [
    # One trend for all ages; a penalty that shrinks a slight tilt away; slopes over age held within their
    # past range; and smoothing, under which a slope cannot halve within six years of age.
    *(
        Case(name, tilt=0)
        for name in ("apc", "gapc_mcp", "pspline", "coherent_spline", "local_trend", "auto")
    ),
    # Only the bends of its period index tell its terms apart.
    Case("rh", tilt=0, bends=0.1),
    Case("product_ratio", coherent=True),
    # Its decoder has one position for so few ages, and its tanh takes a tenth off the steepest trend.
    Case("cae", tilt=0, levelling=0.02),
]
CASES = {name: Case(name) for name in SINGLE} | {case.name: case for case in _SPECIAL}
# The autoencoder needs its whole training to be accurate.
QUICK = QUICK_SETTINGS | {"cae": {"seeds": 2}}

every_solver = pytest.mark.parametrize("model", model_cases(quick=QUICK))


@pytest.fixture
def case(model):
    return CASES[model.name]


@pytest.mark.parametrize("model", [clone(name) for name in SINGLE], ids=SINGLE)
def test_a_simulated_trend_is_forecast(model, case):
    truth = case.truth(3, 25)
    noise = np.random.default_rng(0).normal(0, 0.002, truth.shape)
    noise += case.bends * np.sin(np.arange(25) * 7 * np.pi / 19)
    forecast = mn.fit(model, from_rates(np.exp(truth + noise)[..., :20])).forecast(5)
    np.testing.assert_allclose(np.log(forecast.rate[:3]), truth[..., 20:], atol=0.02 + case.levelling)
    np.testing.assert_allclose(forecast.rate[3], forecast.rate[:3].sum(0))


@pytest.mark.parametrize(
    ("causes", "empty_years"),
    [
        (1, []),
        (1, [0, 19]),
        (3, [6, 7, 8]),
        (3, [0, 19]),
        pytest.param(1, [6, 7, 8], marks=pytest.mark.slow),
        pytest.param(3, [], marks=pytest.mark.slow),
    ],
)
@every_solver
def test_missing_cells_have_no_weight_and_years_keep_their_place(model, case, causes, empty_years):
    ages = case.ages
    truth, exposure = case.truth(causes, 23), np.full((ages, 20), 1e6)
    exposure[:, empty_years] = np.nan
    exposure[[1, 4], [3, 12]] = 0
    table = tidy(np.exp(truth[..., :20]), exposure)
    table.loc[table["exposure"] == 0, "deaths"] = 500
    with pytest.warns(
        mn.MortnetWarning, match=f"no weight is given to {causes * (2 + ages * len(empty_years))} cells"
    ):
        fit = mn.fit(model, mn.read(table))
    np.testing.assert_allclose(fitted_log_rates(fit), truth[..., :20], atol=0.01 + case.levelling)
    for jump_off in ("fitted", "observed"):
        forecast = assert_sound(fit, jump_off=jump_off, interval="observed")
        np.testing.assert_allclose(
            np.log(forecast.rate[:causes]), truth[..., 20:], atol=0.01 + case.levelling
        )


@pytest.mark.may_warn("components", "gaps", "untreated_shock")
@every_solver
def test_a_shock_in_the_last_years_is_warned_of_and_can_be_given_no_weight(model, case):
    truth = case.truth(1, 23)
    shocked = from_rates(np.exp(truth[..., :20] + 0.2 * (np.arange(20) >= 18)))
    assert any(
        "2018-2019" in text and "shocks=auto" in text
        for text in mn.fit(model, shocked, shocks="none").warnings
    )
    forecast = assert_sound(
        mn.fit(model, mn.prepare(shocked, ignore_years=[2018, 2019])), jump_off="observed"
    )
    np.testing.assert_allclose(np.log(forecast.rate), truth[..., 20:], atol=0.01 + case.levelling)


@pytest.mark.parametrize(
    "model", model_cases([name for name in SINGLE if "lookback" in model_spec(name).defaults], quick=QUICK)
)
def test_a_drift_can_be_taken_from_recent_years_alone(model, case):
    data = from_rates(np.exp(wandering(cohort=0.0)[..., :1] - 0.04 * np.arange(20).clip(12)))
    fits = [mn.fit(with_own(model, lookback=years, extrapolation="drift"), data) for years in ("all", 6)]
    np.testing.assert_array_equal(*map(fitted_log_rates, fits))
    slopes = [np.diff(np.log(fit.forecast(2, paths=20).rate)).mean() for fit in fits]
    np.testing.assert_allclose(slopes, [-0.04 * 7 / 19, -0.04], atol=0.004 + case.levelling / 2)


@pytest.mark.may_warn("levels_off", "thin_ages")
@every_solver
def test_an_age_with_hardly_any_data_stays_plausible(model, case):
    exposure = np.full((6, 15), 1e6)
    exposure[4, 2:], exposure[5] = 0, 0
    with pytest.warns(mn.MortnetWarning, match="no weight is given to 84 cells"):
        fit = mn.fit(model, from_rates(np.exp(straight_lines(tilt=case.tilt)), exposure=exposure))
    assert np.abs(np.log(assert_sound(fit, 30, interval="observed").rate[:3, 4:]) + 5).max() < 2


@pytest.mark.parametrize(
    "model", model_cases([name for name, case in CASES.items() if not case.bends], quick=QUICK)
)
def test_a_shock_term_leaves_the_trend_and_fades(model, case):
    truth = case.truth(1, 23)
    shocked = from_rates(np.exp(truth[..., :20] + 0.2 * (np.arange(20) >= 18)))
    fit = mn.fit(model, shocked, shocks="auto", shock="cmi")
    assert not any("shocks=" in text for text in fit.warnings)
    left = np.log(assert_sound(fit, jump_off="observed").rate) - truth[..., 20:]
    np.testing.assert_allclose(
        left, np.broadcast_to([0.1, 0.05, 0.025], left.shape), atol=0.02 + case.levelling
    )
