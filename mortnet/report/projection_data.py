"""The numbers from which the browser draws a population projection."""

from typing import Any

from mortnet.data.axes import TOTAL
from mortnet.report.population_plots import deaths_by_cause, drawn_population, people_by_sex
from mortnet.results.population_projection import PopulationProjection


def projection_data(projection: PopulationProjection) -> dict[str, Any]:
    """Return the pyramid of the last year beside that of the first, and each year's deaths by cause."""
    first, last = int(projection.years[0]), int(projection.years[-1])
    sides = []
    for sex, rows in people_by_sex(projection).items():
        now = rows[rows["year"] == last]
        sides.append(
            {
                "name": "People" if sex == TOTAL else f"{sex.capitalize()}s",
                "before": rows.loc[rows["year"] == first, "population"].tolist(),
                **now[["age", "population", "lower", "upper"]].to_dict("list"),
            }
        )
    total, causes = deaths_by_cause(projection)
    return {
        "name": drawn_population(projection),
        "first": first,
        "last": last,
        "sides": sides,
        "total": total[["year", "deaths", "lower", "upper"]].to_dict("list"),
        "causes": [{"name": name, "deaths": counts.tolist()} for name, counts in causes.items()],
    }
