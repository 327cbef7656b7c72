"""Life tables and values at single ages, in plain NumPy. Rates are [..., age, year] or [..., age]."""

import numpy as np


def survival(rates, stress=1.0):
    """Return the share [..., age] that reaches each age."""
    q = stress * rates[..., :-1] / (1 + rates[..., :-1] / 2)
    return np.concatenate([np.ones_like(rates[..., :1]), (1 - q).cumprod(-1)], -1)


def deaths(rates):
    """Return the share [..., age] that dies at each age. All who reach the last die there."""
    return -np.diff(survival(rates), append=0)


def expectancy(rates):
    """Return life expectancy at the first age. At each age, the years lived are the deaths over the rate."""
    return (deaths(rates) / rates).sum(-1)


def cohort(rates, first=0):
    """Return the rates [..., age] that a life meets, from that position of the ages in the first year."""
    return np.diagonal(rates[..., first:, :], axis1=-2, axis2=-1)


def alive(rates, is_open, stress=1.0, years=400):
    """Return the share [..., year] alive at the start of each year. An open group's hazard stays level."""
    reached = survival(rates, stress)
    staying = 1 + stress * np.expm1(-rates[..., -1:]) if is_open else np.zeros_like(rates[..., -1:])
    later = reached[..., -1:] * staying ** np.arange(1, years - reached.shape[-1] + 1)
    return np.concatenate([reached, later], -1)


def annuity(living, interest):
    return living @ (1 + interest) ** -np.arange(living.shape[-1])


def insurance(living, interest):
    return -np.diff(living) @ (1 + interest) ** -np.arange(1, living.shape[-1])


def leslie(rates, is_open=True):
    """Return the matrix [..., age, age] that takes people through one year at these rates, without births."""
    reached = survival(rates)
    q = np.minimum(rates / (1 + rates / 2), 1)
    lived = reached * (1 - q / 2)
    if is_open:
        lived[..., -1] = reached[..., -1] * -np.expm1(-rates[..., -1]) / rates[..., -1]
    matrix = np.zeros((*rates.shape, rates.shape[-1]))
    ages = np.arange(rates.shape[-1] - 1)
    matrix[..., ages + 1, ages] = lived[..., 1:] / lived[..., :-1]
    matrix[..., -1, -1] = np.exp(-rates[..., -1]) * is_open
    return matrix


def projected(people, rates, is_open=True):
    """Return the people [..., year + 1, age] of a closed projection."""
    stocks = [np.broadcast_to(people, rates.shape[:-1])]
    for year in range(rates.shape[-1]):
        stocks.append(np.einsum("...ij,...j->...i", leslie(rates[..., year], is_open), stocks[-1]))
    return np.stack(stocks, -2)
