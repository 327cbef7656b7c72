"""The slope of a forecast along one direction, by `fit.log_rates` and by central differences of refits."""

from dataclasses import replace

import numpy as np
import torch

import mortnet as mn


def cohort_annuity(log_rates):
    """The value at 3% for the cohort that moves through the last ages of log rates [cause, age, year]."""
    hazard = log_rates.exp().sum(0)[-log_rates.shape[2] :].diagonal()
    return (-(hazard + 0.03).cumsum(0)).exp().sum()


def mean_change(log_rates):
    """A value that weighs all cells alike, and so rests on the small components too."""
    weight = np.random.default_rng(2).uniform(0, 1, log_rates.shape)
    return (log_rates * torch.tensor(weight)).mean()


def slopes(kind, data, moved, step=1e-4, value=mean_change, steps=10, options=None, **settings):
    """Return the gradient and the central difference, as `moved` changes in proportion.

    `moved` is `deaths` or `exposure`, which change along a random direction, or the name of a setting. The
    data may be several populations. `options` are further arguments of `fit`.
    """
    model = kind(**settings)
    options = options or {}
    years = torch.tensor(data.axes.future(steps * data.year_step).years, dtype=torch.float64)
    is_count = moved in ("deaths", "exposure")
    base = np.asarray(getattr(data, moved) if is_count else model.setting_values[moved], float)
    change = base * np.random.default_rng(1).normal(size=base.shape) if is_count else base

    def refit(size):
        new = base + size * change
        if not is_count:
            return mn.fit(model.cloned(**{moved: float(new)}), data, **options)
        return mn.fit(model, with_counts(data, **{moved: new}), **options)

    fit = mn.fit(model, data, **options)
    given = torch.tensor(base, requires_grad=True)
    log_rates = fit.log_rates(years, **{moved: given})
    torch.testing.assert_close(log_rates, fit.model(years), rtol=0, atol=1e-9)
    (gradient,) = torch.autograd.grad(value(log_rates), given)
    assert gradient.isfinite().all()
    with torch.no_grad():
        above, below = (value(refit(size).model(years)).item() for size in (step, -step))
    return np.nansum(gradient.numpy() * change), (above - below) / (2 * step)


def with_counts(data, **counts):
    """Return one population or several with other `deaths` or another `exposure`, of the same shape."""
    if isinstance(data, mn.Populations):
        members = []
        for at, table in enumerate(data.members):
            own_years = np.isin(data.years, table.years)
            members.append(with_counts(table, **{k: part[at][..., own_years] for k, part in counts.items()}))
        return replace(data, members=tuple(members))
    counts = {"deaths": data.deaths, "exposure": data.exposure} | counts
    with np.errstate(invalid="ignore", divide="ignore"):
        rates = np.where(data.missing, np.nan, counts["deaths"] / counts["exposure"])
    return replace(data, rates=rates, **counts)


def with_gaps(data, share=0.05, empty_years=(5, 6)):
    """Return the data without a random share of their cells, and without whole years at these positions."""
    hidden = np.random.default_rng(3).uniform(size=data.rates.shape) < share
    hidden[..., list(empty_years)] = True
    return replace(
        data, **{name: np.where(hidden, np.nan, getattr(data, name)) for name in ("rates", "deaths")}
    )


def influence_slopes(forecast_of, data, age, step=1e-3):
    """Return an annuity's slope along a random direction in the log deaths, by `influence` and by refits.

    Of several populations, the first is moved and valued.
    """
    direction = np.zeros(data.deaths.shape)
    own = direction[0] if isinstance(data, mn.Populations) else direction
    own[:] = np.random.default_rng(1).normal(size=own.shape)
    cells = forecast_of(data).influence(age, 0.03)["influence"].to_numpy()[: own.size]
    above, below = (
        forecast_of(with_counts(data, deaths=data.deaths * np.exp(size * direction))).annuity(age, 0.03)
        for size in (step, -step)
    )
    return cells @ own.T.ravel(), (above["value"] - below["value"]).iloc[0] / (2 * step)
