"""The size limits of inputs and jobs. Each is far above real use, and is checked before the work begins."""

from dataclasses import dataclass

from mortnet.errors import MortnetError

MEGABYTE = 2**20


@dataclass(frozen=True)
class Limit:
    """The largest amount of something that mortnet accepts."""

    most: int
    unit: str

    def check(self, amount: float, subject: str, advice: str = "") -> None:
        """Refuse an amount above the limit. `subject` leads the message, as in "x.csv has"."""
        if amount > self.most:
            most = self.most // MEGABYTE if self.unit == "MB" else self.most
            raise MortnetError(
                f"{subject} more than {most:,} {self.unit}, which is mortnet's limit"
                + (f"; {advice}" if advice else "")
            )


#: The size of any file, packed or unpacked.
FILE_SIZE = Limit(500 * MEGABYTE, "MB")
#: The size of a text file of all countries, from which one is read line by line.
STREAMED_SIZE = Limit(8000 * MEGABYTE, "MB")
#: The size of a table's text. For a WHO bulk file, that is the one country's rows.
TABLE_SIZE = Limit(100 * MEGABYTE, "MB")
LINES = Limit(3_000_000, "lines")
FIELDS = Limit(20_000_000, "fields")
#: The objects in a file of R, in which each string and each vector is one.
R_OBJECTS = Limit(3_000_000, "objects")
#: Causes x ages x years, of the data and of a forecast.
CELLS = Limit(5_000_000, "cells")
POPULATIONS = Limit(20_000, "populations")
#: Causes x ages x years, summed over all the populations of one fit.
POPULATION_CELLS = Limit(20_000_000, "cells")
PERIODS = Limit(500, "periods")
#: Paths x causes x ages: one year of a simulation, which is held in memory several times over.
SIMULATED_RATES = Limit(50_000_000, "simulated rates a year")
#: Paths x years x causes x ages, when all are asked for at once.
KEPT_RATES = Limit(100_000_000, "simulated rates")
#: Causes x ages x years, over the forecasts of all the populations of one fit.
FORECAST_CELLS = Limit(100_000_000, "cells")
#: The forecast cells times the paths.
DRAWN_RATES = Limit(50_000_000_000, "simulated rates")
CANDIDATES = Limit(1_000_000, "candidates")
