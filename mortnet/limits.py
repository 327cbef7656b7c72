"""How much mortnet takes on. Each limit is far above real use, and is checked before the work begins."""

from dataclasses import dataclass

from mortnet.errors import MortnetError

MEGABYTE = 2**20


@dataclass(frozen=True)
class Limit:
    most: int
    unit: str

    def check(self, amount: float, subject: str, advice: str = "") -> None:
        """`subject` leads the message, as in "x.csv has"."""
        if amount > self.most:
            most = self.most // MEGABYTE if self.unit == "MB" else self.most
            raise MortnetError(
                f"{subject} more than {most:,} {self.unit}, which is mortnet's limit"
                + (f"; {advice}" if advice else "")
            )


#: Of any file, packed or unpacked.
FILE_SIZE = Limit(500 * MEGABYTE, "MB")
#: Of a table's text. For a WHO bulk file, that is the one country's rows.
TABLE_SIZE = Limit(100 * MEGABYTE, "MB")
LINES = Limit(3_000_000, "lines")
FIELDS = Limit(20_000_000, "fields")
#: Each string and each vector in a file of R is one.
R_OBJECTS = Limit(3_000_000, "objects")
#: Causes x ages x years, of the data and of a forecast.
CELLS = Limit(5_000_000, "cells")
POPULATIONS = Limit(20_000, "populations")
#: The same over all the populations of one fit.
POPULATION_CELLS = Limit(20_000_000, "cells")
PERIODS = Limit(500, "periods")
#: Paths x causes x ages: one year of a simulation, which is held in memory several times over.
SIMULATED_RATES = Limit(50_000_000, "simulated rates a year")
#: Paths x years x causes x ages, when all are asked for at once.
KEPT_RATES = Limit(100_000_000, "simulated rates")
#: Causes x ages x years, over the forecasts of all the populations of one fit; and that times the paths.
FORECAST_CELLS = Limit(100_000_000, "cells")
DRAWN_RATES = Limit(50_000_000_000, "simulated rates")
CANDIDATES = Limit(1_000_000, "candidates")
