"""Calls to the programs that mortnet is timed beside."""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import thread_limits

_R_PACKAGES = "library(rTensor); library(genlasso); library(jsonlite)"


def why_no_authors_code(folder: Path | None) -> str | None:
    if folder is None or not (folder / "APTD.r").is_file():
        return "skipped: --adapt-code names no folder with APTD.r"
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", _R_PACKAGES], capture_output=True).returncode
    ):
        return "skipped: needs R with rTensor, genlasso and jsonlite"
    return None


def authors_code(folder: Path, **task: Any) -> tuple[np.ndarray, np.ndarray]:
    """The CPU seconds [fit] and the fitted tensors [fit, cause, age, year] of the authors' R functions."""
    with tempfile.TemporaryDirectory() as scratch:
        given, taken = Path(scratch, "task.json"), Path(scratch, "result.json")
        given.write_text(json.dumps(task, default=np.ndarray.tolist))
        command = ["Rscript", Path(__file__).with_name("adapt_peer.R"), folder, given, taken]
        subprocess.run([str(word) for word in command], check=True, env=os.environ | thread_limits(1))
        results = json.loads(taken.read_text())
    return np.array([fit["seconds"] for fit in results]), np.array([fit["fitted"] for fit in results])


def tensorly_errors(tensor: np.ndarray, rank: int, iterations: int, line_search: bool) -> np.ndarray:
    """The residual norm after each iteration of tensorly's `parafac`, from its default start."""
    from tensorly.decomposition import parafac

    options = {"tol": 1e-15, "random_state": 0, "linesearch": line_search, "return_errors": True}
    return np.array(parafac(tensor, rank, n_iter_max=iterations, **options)[1]) * np.linalg.norm(tensor)
