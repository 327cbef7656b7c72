"""Run with an earlier mortnet on the path: prints the CPU seconds of `auto` on each table of a folder."""

import sys
import time
import warnings
from pathlib import Path

import mortnet as mn


def main(folder: str, horizon: str) -> None:
    warnings.simplefilter("ignore")
    tables = [mn.read(file) for file in sorted(Path(folder).iterdir())]
    mn.fit("auto", tables[0]).forecast(1)  # makes the imports
    start = time.process_time()
    for table in tables:
        fit = mn.fit("auto", table)
        if int(horizon):
            fit.forecast(int(horizon))
    print(time.process_time() - start)


if __name__ == "__main__":
    main(*sys.argv[1:])
