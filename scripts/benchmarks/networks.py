"""The networks beside Lee-Carter, Li-Lee and the default model, on the two published protocols."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import mortnet as mn
from mortnet.data.axes import Floats
from mortnet.settings.catalogue import group_config

_AGES = (0, 99)
_FEWEST_YEARS = 10
_BANDS = ((0, 54), (55, 90), (91, 95), (96, 99))
# Tables 3 and 4 of Perla, Richman, Scognamiglio and Wüthrich (2021), on 76 populations.
_PUBLISHED_A = {"lc_svd": (5.47, 1.90), "deep": (2.53, 0.64), "lcconv": (2.24, 0.37)}
# Of Paige Park's deep-mort (2026), in thousandths: Lee-Carter, product-ratio, and the pooled network.
_PUBLISHED_B = {
    **{"AUS": (40, 30, 27), "BEL": (63, 54, 46), "CZE": (76, 62, 59), "DNK": (178, 144, 136)},
    **{"ESP": (91, 66, 49), "FIN": (151, 136, 113), "HUN": (202, 80, 62), "ISL": (2018, 1841, 1752)},
    **{"JPN": (26, 18, 19), "LTU": (197, 169, 154), "LUX": (1799, 1405, 1304), "POL": (43, 17, 22)},
    **{"SWE": (81, 76, 73), "USA": (14, 8, 15)},
}
_FLOOR = 9e-6
_SUBSETS = 5
_SUBSET_SIZE = 14


@dataclass(frozen=True)
class _Protocol:
    data: mn.Populations
    origin: int
    #: [population, cause, age, year]: the rates as the protocol mends them, for training and for scoring.
    mended: Floats

    @classmethod
    def read(
        cls, file: Path, years: tuple[int, int], origin: int, mend: Callable[[mn.Populations], Floats]
    ) -> "_Protocol":
        data = mn.read(file, by=["country", "sex"], ages=_AGES, years=years)
        long = [label for label, own in data.items() if own.years[0] <= origin + 1 - _FEWEST_YEARS]
        data = data.select(country=[*dict.fromkeys(country for country, _ in long)])
        has_year = ~data.missing.all((1, 2), keepdims=True)
        return cls(data, origin, np.where(has_year, mend(data), np.nan))

    def training(self, counts: bool) -> mn.Populations:
        """A model of counts has no need of mended rates, and is given the deaths as they were."""
        members = []
        for own, rates in zip(self.data.members, self.mended, strict=True):
            rates = rates[..., np.isin(self.data.years, own.years)]
            exposure = np.where(np.asarray(own.exposure) > 0, own.exposure, 1.0)  # type: ignore[arg-type]
            members.append(
                own if counts else replace(own, rates=rates, deaths=rates * exposure, exposure=exposure)
            )
        return replace(self.data, members=tuple(members)).select(years=(0, self.origin))

    def errors(
        self, name: str, model: mn.Model, *, counts: bool, by_country: bool = False
    ) -> dict[str, Floats]:
        """[population, age, year] each."""
        started, training, later = time.process_time(), self.training(counts), self.data.years > self.origin
        countries = dict.fromkeys(country for country, _ in training.labels)
        parts = [training.select(country=[country]) for country in countries] if by_country else [training]
        fits = [mn.fit(model, part, shocks="none") for part in parts]
        with torch.no_grad():
            years = torch.from_numpy(self.data.years[later]).double()
            found = {label: fit[label].model(years)[0].numpy() for fit in fits for label in fit.data.labels}
        log_rate = np.stack([found[label] for label in self.data.labels])
        state = "" if all(fit.converged for fit in fits) else ", not converged"
        print(f"{name}: {time.process_time() - started:.0f} CPU seconds{state}", file=sys.stderr)
        target, deaths = self.mended[:, 0][..., later], np.asarray(self.data.deaths)[:, 0][..., later]
        exposure = np.asarray(self.data.exposure)[..., later]
        expected = np.where(exposure > 0, exposure, np.nan) * np.exp(log_rate)
        return {
            "rate": (np.exp(log_rate) - target) ** 2,
            "log": (log_rate - np.log(target)) ** 2,
            "deviance": 2 * (deaths * np.log(np.where(deaths > 0, deaths, 1) / expected) - deaths + expected),
        }


def _each(errors: Floats, first: int = _AGES[0], last: int = _AGES[1]) -> Floats:
    """The mean of each population."""
    return np.nanmean(errors[:, first : last + 1], (1, 2))


def _mean_of_countries(data: mn.Populations) -> Floats:
    """In place of a rate that is zero or missing."""
    rates, sexes = data.rates.copy(), np.array([sex for _, sex in data.labels])
    for sex in set(sexes):
        own = rates[sexes == sex]
        rates[sexes == sex] = np.where(own > 0, own, np.nanmean(own, 0))
    return rates


def _paper(name: str) -> dict[str, Any]:
    return dict(group_config("experiment", f"{name}_paper")["model"])


def _chosen(
    models: Mapping[str, Any], only: Sequence[str], usual: Sequence[str]
) -> Iterator[tuple[str, Any]]:
    if unknown := set(only) - set(models):
        raise mn.MortnetError(f"no model {unknown.pop()} here; there are {', '.join(models)}")
    return ((name, models[name]) for name in dict.fromkeys(["lc_svd", *(only or usual)]))


def protocol_a(files: Sequence[Path], reading: Mapping[str, Any], only: Sequence[str] = ()) -> pd.DataFrame:
    """Errors of rates are times 10,000. `lcconv_paper` and `deep_paper` are run only if they are named."""
    protocol, rows, base = _Protocol.read(files[0], (1950, 2016), 1999, _mean_of_countries), [], None
    models = {
        "lc_svd": (mn.models.LeeCarterSVD(), False),
        "li_lee": (mn.models.LiLee(), True),
        "auto": (mn.models.Auto(), True),
        "auto_apart": (mn.models.Auto(joint=False), True),
        "lcconv": (mn.models.LCConv(), False),
        "deep": (mn.models.Deep(), False),
        "lcconv_paper": (mn.models.LCConv(**_paper("lcconv")), False),
        "deep_paper": (mn.models.Deep(**_paper("deep")), False),
    }
    for name, (model, counts) in _chosen(models, only, [*models][:6]):
        errors = protocol.errors(name, model, counts=counts)
        rate = 1e4 * _each(errors["rate"])
        base = rate if base is None else base
        whole, old = _PUBLISHED_A.get(name.removesuffix("_paper"), (np.nan, np.nan))
        rows.append(
            {
                **{"model": name, "rates": rate.mean(), "median": np.median(rate)},
                **{"ratio": rate.mean() / base.mean(), "published_ratio": whole / _PUBLISHED_A["lc_svd"][0]},
                **{
                    f"{first}-{last}": 1e4 * _each(errors["rate"], first, last).mean()
                    for first, last in _BANDS
                },
                **{"published_55-90": old, "beats_lc": f"{(rate < base).sum()}/{len(rate)}"},
                **{"log_rates": _each(errors["log"]).mean(), "deviance": _each(errors["deviance"]).mean()},
                "median_deviance": np.median(_each(errors["deviance"])),
            }
        )
    return pd.DataFrame(rows)


def lcconv_subsets(files: Sequence[Path], reading: Mapping[str, Any]) -> pd.DataFrame:
    """Return `lcconv`'s errors over Lee-Carter's under protocol A, on seeded sets of half the countries."""
    whole = _Protocol.read(files[0], (1950, 2016), 1999, _mean_of_countries)
    countries = [*dict.fromkeys(country for country, _ in whole.data.labels)]
    rows = []
    for seed in range(_SUBSETS):
        chosen = sorted(np.random.default_rng(seed).choice(countries, _SUBSET_SIZE, replace=False).tolist())
        kept = [country in chosen for country, _ in whole.data.labels]
        protocol = replace(whole, data=whole.data.select(country=chosen), mended=whole.mended[kept])
        base = protocol.errors("lc_svd", mn.models.LeeCarterSVD(), counts=False)
        errors = protocol.errors("lcconv", mn.models.LCConv(), counts=False)
        ratios = {name: _each(errors[name]).mean() / _each(base[name]).mean() for name in errors}
        rows.append({"countries": " ".join(chosen), **ratios})
    return pd.DataFrame(rows)


def protocol_b(
    files: Sequence[Path], reading: Mapping[str, Any], only: Sequence[str] = ()
) -> list[pd.DataFrame]:
    """By country: the squared errors of log rates beside the published ones, and the Poisson deviance."""
    protocol = _Protocol.read(
        files[0], (1959, 2015), 2005, lambda data: np.where(data.rates > 0, data.rates.clip(max=1), _FLOOR)
    )
    models = {
        "lc_svd": mn.models.LeeCarterSVD(),
        "product_ratio": mn.models.ProductRatio(),
        "deep": mn.models.Deep(output="linear", seeds=5, max_epochs=20, validation_years=0),
        "auto": mn.models.Auto(joint=False),
    }
    countries = pd.Index([country for country, _ in protocol.data.labels], name="country")
    published = pd.DataFrame.from_dict(_PUBLISHED_B, "index", columns=[*models][:3]) / 1000
    logs, deviance = pd.DataFrame(index=countries), pd.DataFrame(index=countries)
    for name, model in _chosen(models, only, [*models]):
        errors = protocol.errors(name, model, counts=name == "auto", by_country=name == "product_ratio")
        logs[name], deviance[name] = _each(errors["log"]), _each(errors["deviance"])
        if name in published:
            logs[f"{name}_published"] = published[name].reindex(countries)
    shown = [table[countries.isin(published.index)].groupby("country").mean() for table in (logs, deviance)]
    return [
        pd.concat([table, table.mean().to_frame("mean").T]).reset_index(names="country") for table in shown
    ]
