"""Real populations on which gradients are compared with refits, and that comparison for a whole forecast."""

import mortnet as mn
from tests.models.refit_slopes import cohort_annuity, influence_slopes

COUNTRIES = ["DNK", "SWE", "USA"]
#: The arguments of `slopes` for an annuity at 65, on the ages that `recent` gives.
ANNUITY = {"value": cohort_annuity, "steps": 25}


def recent(shared, *countries, **options):
    """Return the data of one country or several. By default they are men aged 50 to 89, from 1970 to 2019."""
    files = [shared / "data/recent" / country / "Deaths_1x1.txt.gz" for country in countries]
    chosen = {"sex": "male", "ages": (50, 89), "years": (1970, 2019)} | options
    return mn.read(files, by="country", **chosen) if len(files) > 1 else mn.read(files[0], **chosen)


def forecast_slopes(model, data, step):
    """Return the `influence_slopes` of a model's annuity at 65, which outlasts the forecast's horizon."""
    return influence_slopes(lambda table: mn.fit(model, table).forecast(3, paths=20), data, 65, step)
