"""Each kind of result that a question can be put to, on simulated data, with what it should rest on."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import mortnet as mn
from tests.actuarial.experience.records import BANDS, simulated_records
from tests.nations import AGES, base_table, by_cause, nation, scheme, stacked

FIRST, HORIZON, BASE_YEAR, PATHS = 2020, 3, 2015, 100
#: A horizon in which every life reaches the last age.
LONG = len(AGES)

NATION = nation()
CAUSES = by_cause(NATION)
SCHEME = scheme()
REGIONS = stacked("region", {"north": NATION, "south": nation(people=1e5, level=1.2, seed=1)})
SCHEMES = stacked("region", {"north": SCHEME, "south": scheme(1.1, seed=6, years=range(2012, 2018))})
UNEVEN = REGIONS[(REGIONS["region"] == "north") | (REGIONS["year"] < 2018)]


@dataclass
class Kind:
    #: The table that its people and its causes are in.
    table: object
    #: From a horizon, and any step along `direction` in the log of the deaths: the result.
    make: Callable
    #: From a label: the rates [cause, age, year] that it should have in the `LONG` horizon.
    truth: Callable
    on_base: bool = False
    warns: tuple = field(default=())

    @cached_property
    def result(self):
        """Its horizon is short, so most questions must carry it further."""
        return self.make(HORIZON)

    @cached_property
    def long(self):
        return self.make(LONG)

    @property
    def labels(self):
        return getattr(self.result, "labels", [()])

    def one(self, label, long=False):
        result = self.long if long else self.result
        return result[label] if label else result

    def rates(self, label):
        """Return the rates [cause, age, year] from the first year of the forecast, without the total."""
        rates = self.one(label, long=True).rate[..., -LONG:]
        return rates[:-1] if len(rates) > 1 else rates

    def paths(self, label):
        """Return the all-cause rates [path, age, year] behind the intervals."""
        return self.one(label, long=True).sample_paths().sum(2).mT.numpy()[..., -LONG:]

    def people(self, label):
        """Return the exposure [age] in the last year of each population that this one is made of."""
        return people_in(self.table, label)


def people_in(table, label=()):
    table = table[table["region"] == label[0]] if label not in ((), ("all",)) else table
    table = table.assign(region=table.get("region", ""), age=table["age"].str.rstrip("+").astype(int))
    last = table[table["year"] == table.groupby("region")["year"].transform("max")]
    exposure = last.drop_duplicates(["region", "age"]).groupby("age")["exposure"].sum()
    return exposure.reindex(AGES, fill_value=0.0).to_numpy()


MEMBERS = mn.experience(
    simulated_records(20_000, bands=BANDS).drop(columns="sex"), end="2019-12-31", ages=(70, 89)
)
RATED = MEMBERS.to_data(reference=mn.read(NATION), rating="band")
OF_MEMBERS = RATED.to_frame().drop(columns="cause").astype({"age": str})
TABLES = {"nation": NATION, "causes": CAUSES, "scheme": SCHEME, "scheme of members": OF_MEMBERS}
SEVERAL = {"regions": REGIONS, "schemes": SCHEMES, "uneven": UNEVEN}


def direction(table):
    """Return a change in the log of the deaths for each row, which differs by age and by year."""
    return np.cos(table["year"] + table["age"].astype(str).str.rstrip("+").astype(int) / 7)


@cache
def fitted(name, step=0.0):
    table = (TABLES | SEVERAL)[name]
    table = table.assign(deaths=table["deaths"] * np.exp(step * direction(table))) if step else table
    data = mn.read(table, by="region") if name in SEVERAL else mn.read(table)
    if name == "scheme of members":
        data = replace(mn.read(table, open_age=False), rating_cells=RATED.rating_cells)
    return mn.fit("lc", data, reference=mn.read(NATION) if name.startswith("scheme") else None)


@cache
def reloaded(name, step=0.0):
    with TemporaryDirectory() as folder:
        fitted(name, step).save(Path(folder, "model.ckpt"))
        return mn.load(Path(folder, "model.ckpt"))


def forecast(name, source=fitted):
    return lambda horizon, step=0.0: source(name, step).forecast(horizon, paths=PATHS)


@cache
def with_error(name, step, method):
    return mn.fit("lc", fitted(name, step).data, uncertainty=method)


@mn.register("test_lc_with_harm")
class WithHarm(mn.models.LeeCarter):
    def forward(self, years):
        return super().forward(years) + self.covariate("harm", years)


def harm(yearly):
    """Return a covariate that is zero in the years of the data, and then grows by so much a year."""
    years = np.arange(1995, 2150)
    return pd.DataFrame({"year": years, "harm": yearly * (years - FIRST + 1).clip(0)})


@cache
def with_harm(step):
    return mn.fit(WithHarm(), fitted("nation", step).data, covariates=harm(0.001))


def lee_carter(fit, label=(), years=range(FIRST, FIRST + LONG)):
    """Work out a Lee-Carter model's rates [cause, age, year] from its factors: a + b k, with k's drift."""
    factors = (fit[label] if label else fit).factors()
    found = []
    for _, own in factors.groupby("cause", sort=False):
        level, loading, index = (own[own["factor"] == name] for name in ("level", "age", "year"))
        known = dict(zip(index["year"], index["value"], strict=True))
        first, last = min(known), max(known)
        drift = (known[last] - known[first]) / (last - first)
        k = [known.get(year, known[last] + drift * (year - last)) for year in years]
        found.append(np.exp(level["value"].to_numpy()[:, None] + np.outer(loading["value"], k)))
    return np.array(found)


def modelled(name):
    """Return a function of a label and years, which gives the model's rates times any ratio to a nation."""

    def rates(label, years=range(FIRST, FIRST + LONG)):
        fit = fitted(name)
        if label == ("all",):
            people = np.array([people_in(SEVERAL[name], each) for each in fit.data.labels])
            shares = np.where(people.any(0), people, people.sum(1, keepdims=True))
            parts = np.array([rates(each, years) for each in fit.data.labels])
            return np.einsum("pa,pcay->cay", shares / shares.sum(0), parts)
        if not name.startswith("scheme"):
            return lee_carter(fit, label, years)
        ratio = (fit[label] if label else fit).tables()["reference_ratio"]["ratio"].to_numpy()
        return lee_carter(fitted("nation"), (), years) * ratio[:, None]

    return rates


def dying(total):
    """Return the probability [age, ...] of dying within a year, in the open last group too."""
    return np.concatenate([total[:-1] / (1 + total[:-1] / 2), -np.expm1(-total[-1:])])


def on_base(rates, start, level=1.0):
    """Return the base table's rates [1, age, year] as the `rates` improve on those of the base year."""
    q = level * base_table()["qx"].to_numpy()[:, None] * dying(rates.sum(0)) / dying(start.sum(0))
    q[-1] = 1
    return (q / (1 - q / 2))[None]


def cut_in_cancer(rates):
    return rates * np.array([0.7, 1])[:, None, None]


def heart_target(label):
    rates, today = (modelled("causes")(label, years) for years in (range(FIRST, FIRST + LONG), [FIRST - 1]))
    return np.stack([rates[0], np.broadcast_to(0.3 * today[1], rates[1].shape)])


def rebased_truth(name, change=lambda rates: rates):
    return lambda label: on_base(change(modelled(name)(label)), modelled(name)(label, [BASE_YEAR]))


def rebased(name):
    return lambda *given: forecast(name)(*given).rebased(base_table(), BASE_YEAR)


LEVELS = {"north": 0.9, "south": 1.1}


def on_own_tables(*given):
    q = base_table()["qx"]
    tables = {name: base_table().assign(qx=(level * q).where(q < 1, 1)) for name, level in LEVELS.items()}
    return forecast("regions")(*given).rebased(stacked("region", tables), BASE_YEAR)


def own_table_truth(label):
    return on_base(modelled("regions")(label), modelled("regions")(label, [BASE_YEAR]), LEVELS[label[0]])


def the_sum(name):
    def make(*given):
        return forecast(name)(*given).sum(region=["north", "south"])

    return Kind(SEVERAL[name], make, lambda _: modelled(name)(("all",)))


KINDS = {
    "plain": Kind(NATION, forecast("nation"), modelled("nation")),
    "by cause": Kind(CAUSES, forecast("causes"), modelled("causes")),
    "with a reference": Kind(SCHEME, forecast("scheme"), modelled("scheme")),
    # The books of the questions have no band, so their lives have the scheme's own rates.
    "with a rating factor": Kind(
        OF_MEMBERS,
        forecast("scheme of members", reloaded),
        modelled("scheme of members"),
        warns=("rating_unknown",),
    ),
    "on a base table": Kind(NATION, rebased("nation"), rebased_truth("nation"), on_base=True),
    "under a scenario": Kind(
        CAUSES,
        lambda *given: forecast("causes")(*given).scenario("cancer", -0.3),
        lambda label: cut_in_cancer(modelled("causes")(label)),
    ),
    "under a target": Kind(
        CAUSES,
        lambda *given: forecast("causes")(*given).scenario("heart", -0.7, relative_to="today"),
        heart_target,
    ),
    "on a base table under a scenario": Kind(
        CAUSES,
        lambda *given: rebased("causes")(*given).scenario("cancer", -0.3),
        rebased_truth("causes", cut_in_cancer),
        on_base=True,
    ),
    "a sum": the_sum("regions"),
    "a sum of schemes": the_sum("schemes"),
    "a sum with uneven years": the_sum("uneven"),
    "several": Kind(REGIONS, forecast("regions"), modelled("regions")),
    "several with uneven years": Kind(UNEVEN, forecast("uneven"), modelled("uneven")),
    "several with a reference": Kind(SCHEMES, forecast("schemes"), modelled("schemes")),
    "several on a base table": Kind(
        REGIONS,
        rebased("regions"),
        lambda label: rebased_truth("regions")(label),
        on_base=True,
        warns=("base_level",),
    ),
    "several, each on its own base table": Kind(
        REGIONS, on_own_tables, own_table_truth, on_base=True, warns=("base_sum",)
    ),
    "with Laplace's error": Kind(
        NATION, forecast("nation", partial(with_error, method="laplace")), modelled("nation")
    ),
    "several bootstrapped": Kind(
        REGIONS, forecast("regions", partial(with_error, method="bootstrap")), modelled("regions")
    ),
    "under other covariates": Kind(
        NATION,
        lambda horizon, step=0.0: with_harm(step).forecast(horizon, paths=PATHS, covariates=harm(0.003)),
        lambda label: modelled("nation")(label) * np.exp(0.003 * np.arange(1, LONG + 1)),
    ),
    "reloaded": Kind(SCHEME, forecast("scheme", reloaded), modelled("scheme")),
    "several reloaded": Kind(SCHEMES, forecast("schemes", reloaded), modelled("schemes")),
}
