"""Calls to the programs that mortnet is timed beside."""

import json
import os
import shutil
import subprocess
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.timing import thread_limits
from mortnet import MortalityData

_CAMARDA = "SmoothConstrainedMortalityForecasting_Functions.R"
_SHANG = "SWE_cs_geom_point_h10.R"


def _r_runs(code: str) -> bool:
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(["Rscript", "-e", code], capture_output=True).returncode
    )


def _in_r(script: str, task: dict[str, Any], *arguments: object) -> Any:
    """Run a script of this folder on one thread, with the task and its result as JSON files."""
    with tempfile.TemporaryDirectory() as scratch:
        given, taken = Path(scratch, "task.json"), Path(scratch, "result.json")
        given.write_text(json.dumps(task, default=np.ndarray.tolist))
        command = ["Rscript", Path(__file__).with_name(script), *arguments, given, taken]
        subprocess.run([str(word) for word in command], check=True, env=os.environ | thread_limits(1))
        return json.loads(taken.read_text())


def why_no_authors_code(folder: Path | None) -> str | None:
    if folder is None or not (folder / "APTD.r").is_file():
        return "skipped: --adapt-code names no folder with APTD.r"
    if not _r_runs("library(rTensor); library(genlasso); library(jsonlite)"):
        return "skipped: needs R with rTensor, genlasso and jsonlite"
    return None


def authors_code(folder: Path | None, **task: Any) -> tuple[np.ndarray, np.ndarray]:
    """The CPU seconds [fit] and the fitted tensors [fit, cause, age, year] of the authors' R functions."""
    results = _in_r("adapt_peer.R", task, folder)
    return np.array([fit["seconds"] for fit in results]), np.array([fit["fitted"] for fit in results])


def why_no_stmomo(function: str) -> str | None:
    found = _r_runs(f"library(jsonlite); library(StMoMo); {function}")
    return None if found else f"skipped: needs R with jsonlite and a StMoMo that has {function}"


def stmomo(name: str, data: MortalityData, repeats: int = 1, **options: int) -> tuple[float, Any]:
    """The CPU seconds of one of the script's tasks, and a figure by which to compare its result."""
    task = {"name": name, "repeats": repeats, **options, "ages": data.ages, "years": data.years}
    outcome = _in_r("stmomo_peer.R", task | {"deaths": np.asarray(data.deaths)[0], "exposure": data.exposure})
    return outcome["seconds"], outcome["result"]


def why_no_camarda(folder: Path | None) -> str | None:
    if folder is None or not (folder / _CAMARDA).is_file():
        return f"skipped: --camarda-code names no folder with {_CAMARDA}"
    found = _r_runs("library(jsonlite); library(MortalitySmooth); library(svcm)")
    return None if found else "skipped: needs R with MortalitySmooth, svcm and jsonlite"


def camarda(folder: Path | None, data: MortalityData, horizon: int) -> tuple[float, np.ndarray]:
    """The CPU seconds of his search and constrained fit, and their log rates [age, year]."""
    task = {"deaths": np.asarray(data.deaths)[0], "exposure": data.exposure, "horizon": horizon}
    outcome = _in_r("camarda_peer.R", task, f"{folder}/{_CAMARDA}")
    return outcome["seconds"], np.array(outcome["log_rates"])


def why_no_shang(folder: Path | None) -> str | None:
    if folder is None or not (folder / _SHANG).is_file():
        return f"skipped: --coda-code names no folder with {_SHANG}"
    found = _r_runs("library(jsonlite); library(forecast); library(flexmix)")
    return None if found else "skipped: needs R with forecast, flexmix and jsonlite"


def shang(folder: Path | None, shares: np.ndarray, rank: int) -> tuple[float, np.ndarray]:
    """The CPU seconds of his choice of kappa from shares [year, age], and its KLD at each horizon."""
    outcome = _in_r("coda_peer.R", {"shares": shares, "rank": rank}, f"{folder}/{_SHANG}")
    return outcome["seconds"], np.array(outcome["score"])


def why_no_survival() -> str | None:
    return None if _r_runs("library(survival)") else "skipped: needs R with survival"


def pyears(records: pd.DataFrame, start: str, years: int) -> tuple[float, pd.DataFrame]:
    """The CPU seconds of R's tabulation, after it has read the records, and its cells."""
    with tempfile.TemporaryDirectory() as scratch:
        given, taken = Path(scratch, "records.csv"), Path(scratch, "cells.csv")
        records.to_csv(given, index=False)
        command = ["Rscript", Path(__file__).with_name("pyears_peer.R"), given, start, years, taken]
        subprocess.run([str(word) for word in command], check=True, env=os.environ | thread_limits(1))
        cells = pd.read_csv(taken)
    return float(cells.pop("seconds")[0]), cells


def pystmomo_deviance(name: str, data: MortalityData) -> float:
    """With weight on every cell, which is not the peer's default."""
    model, deaths = getattr(import_module("pystmomo"), name)(), np.asarray(data.deaths)[0]
    return model.fit(deaths, data.exposure, data.ages, data.years, wxt=np.ones_like(deaths)).deviance


def tensorly_errors(tensor: np.ndarray, rank: int, iterations: int, line_search: bool) -> np.ndarray:
    """The residual norm after each iteration of tensorly's `parafac`, from its default start."""
    from tensorly.decomposition import parafac

    options = {"tol": 1e-15, "random_state": 0, "linesearch": line_search, "return_errors": True}
    return np.array(parafac(tensor, rank, n_iter_max=iterations, **options)[1]) * np.linalg.norm(tensor)
