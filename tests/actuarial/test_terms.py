"""What a value is asked with: a curve by term, a book's further columns, and the stress of its kind."""

import numpy as np
import pandas as pd
import pytest
import torch

import mortnet as mn
from mortnet.cli.main import main
from tests.nations import base_table, nation
from tests.results import by_hand

CURVE = pd.Series([0.045, 0.04, 0.03, 0.025, 0.02], [1, 5, 10, 20, 30])
BOOK = pd.DataFrame({"age": [65, 70, 75], "amount": 1000.0})


@pytest.fixture(scope="module")
def basis():
    return mn.basis(base_table(), 2015)


def discount(curve, years):
    """Interpolate the log of the discount factor between the terms, and carry its last slope on."""
    terms, logs = np.append(0, curve.index), np.append(0, -curve.index * np.log1p(curve))
    far = logs[-1] + (logs[-1] - logs[-2]) / (terms[-1] - terms[-2]) * 1000
    return np.exp(np.interp(np.arange(years), np.append(terms, terms[-1] + 1000), np.append(logs, far)))


@pytest.mark.parametrize("curve", [CURVE, pd.Series([0.01, 0.02, 0.03], [0.5, 2.25, 2.5]), CURVE[-1:]])
@pytest.mark.parametrize("form", [lambda curve: curve, dict, lambda curve: curve[::-1]])
def test_the_terms_of_a_curve_are_used(basis, curve, form):
    q = base_table()["qx"].to_numpy()[5:]
    expected = np.append(1, (1 - q).cumprod()) @ discount(curve, len(q) + 1)
    assert basis.annuity(65, form(curve))["value"][0] == pytest.approx(expected)
    assert basis.portfolio(BOOK[:1], form(curve))["value"][0] == pytest.approx(1000 * expected)
    assert mn.demography.annuity(q, form(curve)) == pytest.approx(expected)


def test_a_series_without_terms_is_a_list_of_yearly_rates(basis):
    pd.testing.assert_frame_equal(basis.annuity(65, pd.Series([0.02, 0.03])), basis.annuity(65, [0.02, 0.03]))


@pytest.mark.parametrize(
    ("interest", "message"),
    [
        (pd.Series([0.02, 0.03], [2025, 2026]), "must be terms in years"),
        (pd.Series([0.02, 0.03], ["1Y", "5Y"]), "must be terms in years"),
        (pd.Series([0.02, 0.03], [5, 5]), "two rates for one term"),
        (pd.Series([0.02, np.nan], [1, 5]), "needs a rate"),
        (pd.DataFrame([[0.02]]), "annuity.interest must be"),
    ],
)
def test_a_curve_with_other_labels_is_refused(basis, interest, message):
    with pytest.raises(mn.MortnetError, match=message):
        basis.annuity(65, interest)


@pytest.mark.parametrize(
    ("column", "entries"),
    [
        ("date_of_death", [None, "2014-03-01", None]),
        ("DateOfExit", ["-", "2014-03-01", "n/a"]),
        ("Leaving date", pd.to_datetime([None, "2014-03-01", None])),
    ],
)
def test_a_member_with_a_date_of_death_or_of_exit_is_not_valued(basis, column, entries):
    book = BOOK.assign(**{column: entries})
    book.to_csv("book.csv", index=False)
    for given in ("book.csv", book):
        with pytest.warns(mn.MortnetWarning, match="the value is that of 2 members; 1 (died|left)"):
            pd.testing.assert_frame_equal(basis.portfolio(given, 0.03), basis.portfolio(BOOK.drop(1), 0.03))


@pytest.mark.parametrize(
    ("column", "entries"),
    [
        ("spouse_date_of_death", [None, "2014-03-01", None]),
        ("dead", [0, 1, 0]),
        ("alive", [True, False, True]),
        ("Status", ["pensioner", "Deceased", "pensioner"]),
        ("term", [np.nan, 20, np.nan]),
        ("annual premium", [0.0, 350.0, 0.0]),
        ("sum_assured", [0, 50_000, 0]),
        ("guaranteed until", [0, 2030, 0]),
        ("number of lives", [1.0, 40.0, 1.0]),
    ],
)
def test_a_column_that_changes_the_meaning_of_a_row_stops_the_run(basis, column, entries):
    book = BOOK.assign(**{column: entries})
    book.to_csv("book.csv", index=False)
    with pytest.raises(mn.MortnetError, match=f"line 3.*the column '{column}'"):
        basis.portfolio("book.csv", 0.03)
    with pytest.raises(mn.MortnetError, match=f"the column '{column}'"):
        basis.portfolio(book, 0.03)


@pytest.mark.parametrize("entries", [{"date_of_death": np.nan}, {"term": 0}, {"lives": 1.0}, {"dead": "no"}])
def test_such_a_column_is_harmless_while_it_changes_no_row(basis, entries):
    pd.testing.assert_frame_equal(basis.portfolio(BOOK.assign(**entries), 0.03), basis.portfolio(BOOK, 0.03))


def test_a_book_whose_risk_is_one_members_says_that_its_bounds_are_rough(basis):
    many = pd.concat([BOOK] * 30, ignore_index=True)
    assert len(basis.valuation(many, 0.03).risks()) == 3
    many.loc[0, "amount"] = 1e6
    with pytest.warns(mn.MortnetWarning, match="that of 1 equal member"):
        basis.valuation(many, 0.03).risks()


def test_the_stress_of_an_insurance_is_higher_mortality(capsys, monkeypatch):
    monkeypatch.setattr("matplotlib.backends.backend_agg.FigureCanvasAgg.print_png", lambda *_, **__: None)
    nation().to_csv("nation.csv", index=False)
    keys = ["insurance.age=60", "insurance.interest=0.03", "insurance.term=10", "capital.one_year=true"]
    assert main(["nation.csv", "model=lc", *keys, "capital.refits=20", "paths=20"]) == 0
    met = by_hand.cohort(
        pd.read_csv("results/forecast.csv").pivot(index="age", columns="year")["rate"].values
    )
    value, stressed = (
        by_hand.insurance(by_hand.survival(np.append(met, 1), each), 0.03) for each in (1, 1.15)
    )
    assert pd.read_csv("results/capital.csv")["stress"][0] == pytest.approx(stressed / value - 1)
    assert "with 15% higher mortality" in capsys.readouterr().out


def test_an_open_group_that_begins_early_draws_a_warning_unless_the_table_is_extended():
    forecast = mn.fit("lc", mn.prepare(mn.read(nation()), close_age=85)).forecast(1, paths=20)
    extended = forecast.annuity(65, 0.03, kannisto=True)["value"][0]
    forecast.annuity(65, 0.03, term=10)
    with pytest.warns(mn.MortnetWarning, match="keeps mortality level from age 85"):
        assert forecast.annuity(65, 0.03)["value"][0] != extended
    with pytest.warns(mn.MortnetWarning, match="the portfolio keeps mortality level"):
        forecast.portfolio(BOOK, 0.03)


def test_a_fits_answers_follow_a_change_of_its_parameters():
    fit = mn.fit("lc", mn.read(nation()))
    fit.annuity(65, 0.03, basis="period")
    with torch.no_grad():
        fit.model.level += 0.2
    rates = fit.fitted().query("year == 2019 and age >= 65")["rate"].to_numpy()
    expected = by_hand.annuity(by_hand.alive(rates, is_open=True), 0.03)
    assert fit.annuity(65, 0.03, basis="period")["value"][0] == pytest.approx(expected)
