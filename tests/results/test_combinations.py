"""Every public question, put to every kind of result.

A cell checks its answer against NumPy or an invariant, or is listed in `REFUSED`. The rates of each kind are
checked against the model's factors, and the other answers against those rates.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import mortnet as mn
from tests.nations import AGES, base_table, stacked
from tests.report.pages import visible_text
from tests.results import by_hand
from tests.results.kinds import FIRST, HORIZON, KINDS, direction, dying, on_base
from tests.support import ROOT

INTEREST, AGE = 0.03, 70
AT = AGE - AGES[0]
LAST = FIRST + HORIZON - 1
QUESTIONS = {}


def question(*methods, warns=()):
    """Add a check to the matrix, as that of these public methods."""

    def add(check):
        QUESTIONS[check.__name__] = check, methods, warns
        return check

    return add


def rows_of(table, label):
    return table[table["region"] == label[0]] if label else table


def each(kind, table, year=None):
    """Yield each population's label, its rows of the table, and its rates [cause, age, year]."""
    table = table if year is None else table[table["year"] == year]
    for label in kind.labels:
        rows = rows_of(table, label)
        assert len(rows), label
        yield label, rows, kind.rates(label)


def assert_interval(rows, paths, prefix=""):
    ends = rows[[f"{prefix}lower", f"{prefix}upper"]].iloc[0].to_numpy(float)
    assert_allclose(ends, np.quantile(paths, [0.025, 0.975]), rtol=1e-7, atol=1e-10)


def alive(kind, rates, at=AT, stress=1.0):
    return by_hand.alive(by_hand.cohort(rates, at), not kind.on_base, stress)


def total_rows(rows):
    return rows[rows["cause"] == "all"]


@question("to_frame", "sample_paths")
def rates(kind):
    for label, rows, own in each(kind, kind.result.to_frame(), LAST):
        assert_allclose(own, kind.truth(label), rtol=1e-6)
        assert_allclose(total_rows(rows)["rate"], own.sum(0)[:, HORIZON - 1])
        assert_interval(total_rows(rows), kind.paths(label)[:, 0, HORIZON - 1])


@question("life_expectancy")
def life_expectancy(kind):
    for label, rows, own in each(kind, kind.result.life_expectancy(AGE), LAST):
        assert_allclose(rows["e"], by_hand.expectancy(own.sum(0)[AT:, HORIZON - 1]))
        assert_interval(rows, by_hand.expectancy(kind.paths(label)[:, AT:, HORIZON - 1]))


@question("life_table")
def period_life_table(kind):
    for _, rows, own in each(kind, kind.result.life_table(FIRST + 20)):
        assert_allclose(rows["l"], 100_000 * by_hand.survival(own.sum(0)[:, 20]))


@question("life_table")
def cohort_life_table(kind):
    for label, rows, own in each(kind, kind.result.life_table(cohort=FIRST - AGES[0])):
        assert_allclose(rows["e"].iloc[0], by_hand.expectancy(by_hand.cohort(own.sum(0))))
        assert_interval(rows, by_hand.expectancy(by_hand.cohort(kind.paths(label))), "e_")


@question("life_table")
def life_table_to_110(kind):
    """Kannisto's law leaves the ages under 80 alone, and those with many deaths, as a scheme's nation has."""
    kept = 20 if kind.on_base else 30
    for _, rows, own in each(kind, kind.result.life_table(FIRST, kannisto=True)):
        assert_allclose(rows["m"][:kept], own.sum(0)[:kept, 0])
        assert rows["age"].iloc[-1] == 110 and (np.diff(rows["m"][35:]) > 0).all()


@question("annuity")
def annuity(kind):
    for label, rows, own in each(kind, kind.result.annuity(AGE, INTEREST)):
        assert_allclose(rows["value"], by_hand.annuity(alive(kind, own.sum(0)), INTEREST))
        assert_interval(rows, by_hand.annuity(alive(kind, kind.paths(label)), INTEREST))


@question("annuity")
def annuity_on_two_lives(kind):
    table = kind.result.annuity(AGE, INTEREST, spouse_age=AGE - 5, spouse_share=0.5)
    for _, rows, own in each(kind, table):
        member, spouse = (alive(kind, own.sum(0), at) for at in (AT, AT - 5))
        assert_allclose(rows["value"], by_hand.annuity(member + 0.5 * spouse * (1 - member), INTEREST))


@question("insurance")
def insurance(kind):
    for _, rows, own in each(kind, kind.result.insurance(AGE, INTEREST)):
        assert_allclose(rows["value"], by_hand.insurance(alive(kind, own.sum(0)), INTEREST))


@question("portfolio", "valuation")
def book(kind):
    lives = [(label, age, 100.0 * age) for label in kind.labels for age in (65, 80)]
    table = pd.DataFrame(lives, columns=["region", "age", "amount"])
    table = table.assign(region=table["region"].str[0]) if kind.labels[0] else table.drop(columns="region")
    paid = [amount * alive(kind, kind.rates(label).sum(0), age - AGES[0]) for label, age, amount in lives]
    on_paths = sum(amount * alive(kind, kind.paths(label), age - AGES[0]) for label, age, amount in lives)
    valuation, whole = kind.result.valuation(table, INTEREST), kind.result.portfolio(table, INTEREST)
    assert_allclose(valuation.lives()["value"], by_hand.annuity(np.array(paid), INTEREST))
    assert_allclose(valuation.cash_flows()["payments"][:30], sum(paid)[:30])
    assert_allclose(whole["value"], by_hand.annuity(sum(paid), INTEREST))
    assert_interval(whole, by_hand.annuity(on_paths, INTEREST))


@question("valuation")
def book_within_a_year(kind):
    """A guaranteed pension at 90% of the rates, a quarter into the year, with its stresses."""
    label = kind.labels[0]
    table = pd.DataFrame({"age": [AGE], "amount": 1.0, **({"region": label[0]} if label else {})})
    terms = {"date": f"{FIRST}-04-01", "guarantee": 5, "percentage": 90}
    valuation = kind.result.valuation(table, INTEREST, **terms)

    def value(total, stress=0.9):
        later = 91 / 366
        living = alive(kind, (1 - later) * total[..., :-1] + later * total[..., 1:], stress=stress)
        living[..., :5] = 1
        return by_hand.annuity(living, INTEREST)

    total = kind.rates(label).sum(0)
    assert_allclose(valuation.to_frame()["value"], value(total))
    assert_interval(valuation.to_frame(), value(kind.paths(label)))
    stresses = valuation.stresses().set_index("assumption")
    assert_allclose(stresses["value"]["mortality"], value(total, 0.81))
    steps = mn.analysis_of_change(valuation, kind.result.valuation(table, INTEREST + 0.005, **terms))
    assert_allclose(steps["change"], [*[0] * 7, stresses["change"]["interest"].iloc[1], 0], atol=1e-9)


@question("expected_deaths", warns=["held_fixed"])
def expected_deaths(kind):
    for label, rows, own in each(kind, kind.result.expected_deaths(), LAST):
        people = kind.people(label)
        assert_allclose(total_rows(rows)["deaths"], people @ own.sum(0)[:, HORIZON - 1])
        assert_interval(total_rows(rows), kind.paths(label)[..., HORIZON - 1] @ people)


@question("expected_deaths")
def expected_deaths_of_given_people(kind):
    people = pd.DataFrame({"year": FIRST + 10, "age": [70, 71], "population": [900, 100]})
    for _, rows, own in each(kind, kind.result.expected_deaths(people)):
        assert_allclose(rows["deaths"][: len(own)], own[:, AT : AT + 2, 10] @ [900, 100])


def given_people(kind):
    """Return people by age, and a table of them for each population that is no sum."""
    people = 1000 * np.exp(-(((AGES - 60) / 26) ** 3))
    table = pd.DataFrame({"age": AGES, "population": people})
    return people, stacked("region", {"north": table, "south": table}) if kind.labels[0] else table


@question("project", warns=["closed"])
def projection(kind):
    people, table = given_people(kind)
    found = kind.result.project(table)
    for label, rows, _ in each(kind, found.to_frame(), LAST + 1):
        parts = [("north",), ("south",)] if label == ("all",) else [label]
        point, paths = (
            sum(by_hand.projected(people, rates(part)[..., :HORIZON], not kind.on_base) for part in parts)
            for rates in (lambda part: kind.rates(part).sum(0), kind.paths)
        )
        assert_allclose(rows["population"], point[-1])
        assert_interval(rows[rows["age"] == AGE], paths[:, -1, AT])
        deaths = total_rows(rows_of(found.deaths(), label)).iloc[-1:]
        assert_allclose(deaths["deaths"], point[-2].sum() - point[-1].sum())
        assert_interval(deaths, paths[:, -2].sum(1) - paths[:, -1].sum(1))


@question("project", warns=["closed"])
def deaths_averted_among_its_own_people(kind):
    changed = kind.result.scenario("all", -0.2).project()
    averted = changed.deaths_averted(cumulative=True)
    for label, rows, _ in each(kind, averted, LAST):
        alive_at_ends = rows_of(changed.to_frame(), label)
        first, last = alive_at_ends.groupby("year")["population"].sum().iloc[[0, -1]]
        assert_allclose(total_rows(rows)["deaths"], first - last)
        assert_allclose(rows["averted"], rows["baseline"] - rows["deaths"])


@question("years_of_life_lost")
def years_of_life_lost(kind):
    people = pd.DataFrame({"age": [AGE], "population": 1000})
    for _, rows, own in each(kind, kind.result.years_of_life_lost(people, FIRST)):
        total = own.sum(0)[:, 0]
        at_death = (by_hand.expectancy(total[AT:]) + by_hand.expectancy(total[AT + 1 :])) / 2
        assert_allclose(rows["years_lost"][: len(own)], 1000 * own[:, AT, 0] * at_death)


@question("premature_mortality")
def premature_mortality(kind):
    table = kind.result.premature_mortality("all", LAST, ages=(AGE, AGE), base_year=FIRST, reduction=0.03)
    for label, rows, own in each(kind, table):
        point, paths = dying(own.sum(0))[AT], dying(kind.paths(label).swapaxes(0, 1))[AT]
        assert_allclose(rows[["probability", "target"]].iloc[0], [point[HORIZON - 1], 0.97 * point[0]])
        assert_interval(rows, paths[:, HORIZON - 1])
        assert_allclose(rows["chance"], np.mean(paths[:, HORIZON - 1] <= 0.97 * paths[:, 0]))


@question("smr")
def mortality_ratio(kind):
    people = pd.DataFrame({"age": [AGE], "population": 1000})
    for _, rows, own in each(kind, kind.result.smr(30, people, (FIRST, FIRST + 1))):
        assert_allclose(rows["ratio"], 30 / (1000 * own.sum(0)[AT, :2].sum()))


@question("gap_decomposition")
def gap_decomposition(kind):
    other = kind.one(kind.labels[0]).scenario("all", 0.1)
    theirs = other.life_expectancy(AGE)["e"].iloc[-1]
    for _, rows, own in each(kind, kind.result.gap_decomposition(other, age=AGE)):
        assert_allclose(rows["contribution"].sum(), by_hand.expectancy(own.sum(0)[AT:, HORIZON - 1]) - theirs)


@question("excess_deaths")
def excess_deaths(kind):
    """The data have no shock, so their deaths are about those that the earlier years lead to."""
    for label, rows, _ in each(kind, kind.result.fit.excess_deaths(2017, paths=20)):
        own = kind.table if label in ((), ("all",)) else kind.table[kind.table["region"] == label[0]]
        deaths = own.query("year == 2017")["deaths"].sum()
        assert_allclose(total_rows(rows)["deaths"], deaths)
        assert abs(total_rows(rows)["excess"].item() / deaths) < 4 * np.sqrt(1 / deaths + 0.008**2)


@question("standardised")
def standardised_rates(kind):
    weights = np.linspace(2, 1, len(AGES))
    standard = pd.DataFrame({"age": AGES, "population": weights})
    for _, rows, own in each(kind, kind.result.standardised(standard), FIRST):
        assert_allclose(rows["rate"][: len(own)], own[..., 0] @ weights / weights.sum())


@question("dying_of", "death_distribution", "gini")
def deaths_by_age_and_cause(kind):
    for _, rows, own in each(kind, kind.result.dying_of(), FIRST):
        total = own.sum(0)[:, 0]
        assert_allclose(rows["probability"], own[..., 0] / total @ by_hand.deaths(total))
    for _, rows, own in each(kind, kind.result.dying_of(AGE, until=AGE + 10), FIRST):
        total = own.sum(0)[AT:, 0]
        assert_allclose(rows["probability"], (own[:, AT:, 0] / total)[:, :10] @ by_hand.deaths(total)[:10])
    for _, rows, own in each(kind, kind.result.death_distribution(), FIRST):
        assert_allclose(total_rows(rows)["share"], by_hand.deaths(own.sum(0)[:, 0]))
    for _, rows, own in each(kind, kind.result.gini(), FIRST):
        # Half the mean difference of two ages at death, over their mean, if all die in the middle of a year.
        shares, ages = by_hand.deaths(own.sum(0)[:, 0]), AGES + 0.5
        ages[-1] = AGES[-1] + 1 / own.sum(0)[-1, 0]
        assert_allclose(rows["gini"], shares @ abs(ages - ages[:, None]) @ shares / 2 / (shares @ ages), 0.03)


@question("decomposition")
def decomposition(kind):
    for _, rows, own in each(kind, kind.result.decomposition(FIRST, FIRST + 10)):
        before, after = by_hand.expectancy(own.sum(0).T[[0, 10]])
        assert_allclose(rows["contribution"].sum(), after - before)


@question("life_expectancy_gradient", "annuity_gradient")
def gradients(kind):
    """The derivatives by the log rates add up to that by the level of all rates below the last age."""
    step = np.append(np.full(len(AGES) - 1, 1e-6), 0)[:, None]

    def slope(measure, total):
        return (measure(total * np.exp(step)) - measure(total * np.exp(-step))) / 2e-6

    for _, rows, own in each(kind, kind.result.life_expectancy_gradient(year=FIRST)):
        expected = slope(lambda total: by_hand.expectancy(total[:, 0]), own.sum(0))
        assert_allclose(rows.query("age < 100")["per_log_rate"].sum(), expected, rtol=1e-6)
    for _, rows, own in each(kind, kind.result.annuity_gradient(AGE, INTEREST)):
        expected = slope(lambda total: by_hand.annuity(alive(kind, total), INTEREST), own.sum(0))
        assert_allclose(rows.query("age < 100")["per_log_rate"].sum(), expected, rtol=1e-6)


@question("influence")
def influence(kind):
    step = 1e-4
    above, below = (kind.make(HORIZON, size).annuity(AGE, INTEREST) for size in (step, -step))
    slopes = above.assign(slope=(above["value"] - below["value"]) / (2 * step))
    table = kind.result.influence(AGE, INTEREST)
    for (_, rows, _), (_, expected, _) in zip(each(kind, table), each(kind, slopes), strict=True):
        assert_allclose(rows["influence"] @ direction(rows), expected["slope"], rtol=1e-4)


@question("sensitivities")
def sensitivities(kind):
    step = 1e-6
    for _, rows, own in each(kind, kind.result.sensitivities(AGE, INTEREST)):
        derivative = rows.set_index("assumption")["derivative"]
        for name, level, interest in (("mortality_level", step, 0), ("interest", 0, step)):
            above, below = (
                by_hand.annuity(alive(kind, own.sum(0) * (1 + sign * level)), INTEREST + sign * interest)
                for sign in (1, -1)
            )
            assert_allclose(derivative[name], (above - below) / (2 * step), rtol=1e-5)


@question("log_rates")
def log_rates(kind):
    step = 1e-4
    label = kind.labels[0]
    fit = kind.one(label).fit
    deaths = torch.tensor(np.array(fit.data.deaths, float), requires_grad=True)
    fit.log_rates([LAST], deaths=deaths)[0, AT].backward()
    cells = pd.MultiIndex.from_product([fit.data.ages, fit.data.years], names=["age", "year"]).to_frame()
    slope = (deaths.grad * deaths).detach().nansum(0).flatten().numpy() @ direction(cells)
    refits = (kind.make(HORIZON, size) for size in (step, -step))
    above, below = ((each[label] if label else each).fit.log_rates([LAST])[0, AT].item() for each in refits)
    assert_allclose(slope, (above - below) / (2 * step), rtol=1e-4)


@question("scenario", "gain")
def scenario(kind):
    changed = kind.result.scenario("all", -0.2, ages=(60, 79))
    factor = np.where(AGES < 80, 0.8, 1)
    for label, rows, own in each(kind, changed.gain(AGES[0]), FIRST):
        total = own.sum(0)[:, 0]
        # A base table follows the model's q, which is not quite in proportion to its rate.
        assert_allclose(rows["e"], by_hand.expectancy(total * factor), rtol=5e-4 if kind.on_base else 1e-7)
        assert_allclose(rows["gain"], rows["e"] - rows["baseline"])
        assert_allclose(rows["e"], (changed[label] if label else changed).life_table(FIRST)["e"][0])


@question("scenario", "gain")
def target(kind):
    """A target fixes life expectancy, so its gain is as uncertain as the forecast without any scenario."""
    changed = kind.result.scenario("all", -0.5, relative_to="today")
    for _, rows, _ in each(kind, changed.life_expectancy(AGE), LAST):
        assert_allclose(rows[["lower", "upper"]], rows[["e", "e"]])
    for _, rows, _ in each(kind, changed.gain(AGE), LAST):
        assert (rows["lower"] < rows["gain"] - 0.05).all() and (rows["upper"] > rows["gain"] + 0.05).all()


@question("scenario")
def scenario_from_a_table(kind):
    changes = pd.DataFrame({"age": "60-79", "year": [FIRST, LAST], "change": [-0.1, -0.3]})
    for _, rows, own in each(kind, kind.result.scenario("all", changes).to_frame(), FIRST + 1):
        expected = own.sum(0)[:, 1] * np.where(AGES < 80, 0.8, 1)
        assert_allclose(total_rows(rows)["rate"], expected, rtol=5e-3 if kind.on_base else 1e-7)


@question("improvements")
def improvements(kind):
    for _, rows, own in each(kind, kind.result.improvements(), LAST):
        q = dying(own.sum(0))[:-1]
        assert_allclose(rows["improvement"][:-1], 1 - q[:, HORIZON - 1] / q[:, HORIZON - 2], atol=1e-12)
        assert_allclose(rows["trend"] + rows["shock"], rows["improvement"], atol=1e-12)


@question("save_improvements")
def saved_scale(kind):
    """A table of the first year's q, under the scale, gives the forecast's own annuity."""
    kind.result.save_improvements("scale.xml")
    for label in kind.labels:
        total = kind.rates(label).sum(0)
        table = pd.DataFrame({"age": AGES, "qx": np.append(dying(total)[:-1, 0], 1)})
        found = mn.basis(table, FIRST, f"scale_{label[0]}.xml" if label else "scale.xml")
        living = by_hand.alive(by_hand.cohort(total), is_open=False)
        assert_allclose(found.annuity(60, INTEREST)["value"], by_hand.annuity(living, INTEREST), rtol=1e-5)


@question("save_q")
def workbook(kind):
    kind.result.save_q("q.xlsx")
    for _, rows, own in each(kind, pd.read_excel("q.xlsx", engine="openpyxl")):
        assert_allclose(rows[LAST], np.append(dying(own.sum(0))[:-1, HORIZON - 1], 1))


@question("rebased", warns=["base_level"])
def base_table_of_a_later_year(kind):
    for _, rows, own in each(kind, kind.result.rebased(base_table(), FIRST).to_frame(), LAST):
        # A scenario acts on the years ahead, and so on the base table too, whose year is without it.
        if "scenarios" not in kind.result.summary():
            assert_allclose(rows["rate"], on_base(own, own[..., :1])[0, :, HORIZON - 1])
    for _, rows, own in each(kind, kind.result.rebased(base_table(), FIRST).improvements(), LAST):
        q = dying(own.sum(0))[:-1]
        assert_allclose(rows["improvement"][:-1], 1 - q[:, HORIZON - 1] / q[:, HORIZON - 2], atol=1e-12)


@question("capital")
def capital(kind):
    table = kind.result.capital(AGE, INTEREST, refits=20)
    for label in (label for label in kind.labels if label != ("all",)):
        row = (table[table["region"] == label[0]] if label else table).iloc[0]
        total = kind.rates(label).sum(0)
        value, stressed = (by_hand.annuity(alive(kind, total, stress=each), INTEREST) for each in (1, 0.8))
        worst = np.quantile(by_hand.annuity(alive(kind, kind.paths(label)), INTEREST), 0.995)
        assert_allclose(
            row[["value", "stress", "run_off"]].astype(float),
            [value, stressed / value - 1, worst / value - 1],
        )
        assert 0 < row["one_year"] < row["run_off"]
        assert 0 < row["one_year_se"] < row["run_off"] and 0 < row["run_off_se"] < row["run_off"]


@question()
def comparison(kind):
    changed = kind.result.scenario("all", 0.1)
    table = mn.compare(kind.result, changed, AGE, INTEREST)
    for label, rows, own in each(kind, table):
        rows, after = rows.set_index("measure"), changed[label] if label else changed
        assert_allclose(rows.loc["annuity", "before"], by_hand.annuity(alive(kind, own.sum(0)), INTEREST))
        assert_allclose(rows.loc["annuity", "after"], after.annuity(AGE, INTEREST, year=FIRST)["value"])
        expectancy = by_hand.expectancy(by_hand.cohort(own.sum(0), AT))
        assert_allclose(rows.loc["cohort life expectancy", "before"], expectancy)
        assert (rows["change"] < 0).all()


@question("gap", "gaps", "sum")
def gaps(kind):
    north, south = (by_hand.expectancy(kind.paths((name,))[..., 0]) for name in ("north", "south"))
    assert_interval(kind.result.gap("north", "south", years=FIRST), north - south)
    assert_allclose(kind.result.sum(region=["north", "south"]).rate, kind.result["all"].rate)
    points = {label[0]: by_hand.expectancy(kind.rates(label).sum(0)[:, 0]) for label in kind.labels}
    table = kind.result.gaps().query("year == @FIRST")
    assert_allclose(table["gap"], [points[name] - points["all"] for name in table["region"]])


@question("indices")
def indices(kind):
    """An index goes on in a straight line. A sum has none of its own."""
    table = kind.result.indices()
    assert table.empty == (len(kind.labels) == 1 and "region" in kind.table)
    for _, rows in table.groupby([name for name in ("region", "cause") if name in table]):
        assert_allclose(np.diff(rows["value"], 2), 0, atol=1e-9)
        assert (rows["lower"] < rows["value"]).all() and rows["year"].iloc[-1] == LAST


@question("summary", "tables")
def report(kind):
    mn.save_report(kind.result, "report.html")
    label = kind.labels[-1]
    # A scheme's page quotes life expectancy at 65 or its own first age, and any other page at the first age.
    fit = kind.result.fit
    first = [*kind.result.ages].index(max(65, fit._own_data.ages[0])) if fit.reference else 0
    expectancy = by_hand.expectancy(kind.rates(label).sum(0)[first:, HORIZON - 1])
    assert f"{expectancy:.2f}" in visible_text(Path("report.html").read_text())
    assert kind.result.summary()["horizon"] == HORIZON and kind.result.tables() == {}


@question("to_xarray", "plot")
def display(kind):
    rates, page = kind.result.to_xarray()["rate"], kind.result._repr_html_()
    for label in kind.labels:
        total = kind.rates(label).sum(0)[:, HORIZON - 1]
        assert_allclose(
            rates.sel(cause="all", year=LAST, **dict(zip(["region"], label, strict=False))), total
        )
        assert f"{by_hand.expectancy(total):.2f}" in page
    lines = kind.result.plot(age=AGE).axes[0].lines
    expectancy = by_hand.expectancy(kind.rates(kind.labels[0]).sum(0)[AT:, HORIZON - 1])
    assert any(np.isclose(line.get_ydata()[-1], expectancy) for line in lines)


@question()
def pickling(kind):
    again = pickle.loads(pickle.dumps(kind.result))
    pd.testing.assert_frame_equal(again.annuity(AGE, INTEREST), kind.result.annuity(AGE, INTEREST))


@question("fitted", "factors", "forecast")
def fitted_life_table(kind):
    fit = kind.one(kind.labels[0]).fit
    total = total_rows(fit.fitted()).query("year == 2015")["rate"].to_numpy()
    assert_allclose(fit.life_table(2015)["e"][0], by_hand.expectancy(total))


@question("expected_deaths")
def fitted_deaths(kind):
    """A Poisson fit has about as many deaths as its data."""
    table = kind.result.fit.expected_deaths(years=(2012, 2017))
    for label, rows, _ in each(kind, table):
        own = kind.table if label in ((), ("all",)) else kind.table[kind.table["region"] == label[0]]
        assert_allclose(
            total_rows(rows)["deaths"].sum(), own.query("2012 <= year <= 2017")["deaths"].sum(), 0.03
        )


@question("save")
def saving(kind):
    kind.result.fit.save("model.ckpt")
    pd.testing.assert_frame_equal(mn.load("model.ckpt").fitted(), kind.result.fit.fitted())


@question("simulate", warns=["held_fixed"])
def simulation(kind):
    simulated = kind.result.fit.simulate(1)
    for label in getattr(simulated, "labels", [()]):
        own, fit = (simulated[label], kind.result.fit[label]) if label else (simulated, kind.result.fit)
        assert own.simulated
        assert_allclose(own.exposure[:, 0], kind.people(label))
        expected = fit.forecast(1, paths=20).expected_deaths(years=int(own.years[0]))["deaths"].iloc[-1]
        # Four standard deviations, of the chance in the deaths and of a year's change in their rates.
        assert abs(own.deaths.sum() / expected - 1) < 4 * np.sqrt(1 / expected + 0.008**2)


BASES = [name for name, kind in KINDS.items() if kind.on_base]
SUMS = [name for name in KINDS if name.startswith("a sum")]
SEVERAL = [name for name in KINDS if name.startswith("several")]
ONE_BASE = [name for name in BASES if name not in SEVERAL]
#: The cells that are refused, with the words that say why.
REFUSED = {
    **{("expected_deaths", name): "has no exposures; give a population" for name in BASES},
    **{
        ("deaths_averted_among_its_own_people", name): "has no exposures; give a population" for name in BASES
    },
    **{("excess_deaths", name): "a base table has no deaths" for name in ONE_BASE},
    **{("fitted_deaths", name): "has no exposures; give a population" for name in ONE_BASE},
    **{("simulation", name): "a base table is not simulated" for name in ONE_BASE},
    **{("saving", name): "a fit on a base table is not saved" for name in ONE_BASE},
    **{("capital", name): "ask the whole forecast for its capital" for name in SUMS},
    **{("saving", name): "a sum is part of a fit to several populations" for name in SUMS},
    **{("simulation", name): "a sum is not simulated" for name in SUMS},
    **{("log_rates", name): "was not fitted to counts of its own" for name in BASES + SUMS},
    ("gaps", "several, each on its own base table"): "has a table for each region",
}


def cells():
    for name, (_, methods, warns) in QUESTIONS.items():
        # One population has no gap to another, and no such method.
        for kind in SEVERAL if "gap" in methods else KINDS:
            marks = pytest.mark.may_warn(*warns, *KINDS[kind].warns)
            yield pytest.param(name, kind, marks=marks, id=f"{name}-{kind}")


@pytest.mark.parametrize(("name", "kind"), [*cells()])
def test_a_question_is_answered_rightly_or_refused_by_name(name, kind, monkeypatch):
    monkeypatch.setattr("matplotlib.backends.backend_agg.FigureCanvasAgg.print_png", lambda *_, **__: None)
    check = QUESTIONS[name][0]
    if (name, kind) in REFUSED:
        with pytest.raises(mn.MortnetError, match=REFUSED[name, kind]):
            check(KINDS[kind])
    else:
        check(KINDS[kind])


def public_methods(cls):
    lines = (ROOT / "tests/interface.txt").read_text().splitlines()
    start = f"mortnet.{cls}."
    return {line.removeprefix(start).partition("(")[0] for line in lines if line.startswith(start)}


@pytest.mark.parametrize("cls", ["Fit", "Forecast", "PopulationsFit", "PopulationsForecast"])
def test_every_public_method_of_a_result_has_a_row(cls):
    covered = {method for _, methods, _ in QUESTIONS.values() for method in methods}
    assert public_methods(cls) and public_methods(cls) - covered <= {"items"}


@pytest.mark.parametrize("cls", ["Fit", "Forecast"])
def test_several_populations_can_be_asked_all_that_one_can(cls):
    assert not [name for name in public_methods(cls) if not hasattr(getattr(mn, f"Populations{cls}"), name)]
