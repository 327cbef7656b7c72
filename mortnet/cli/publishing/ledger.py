"""Which files of a folder are an earlier run's, and what becomes of them when another run's arrive.

A hidden ledger holds the digest of each result. It is switched with them, so it is never out of step.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mortnet.cli.describe import Lines
from mortnet.cli.publishing.switching import Staging
from mortnet.errors import MortnetError, listing
from mortnet.files import check_format, digest_of

LEDGER = ".results.json"
JOB_RECORD = "job.json"
_FORMAT = "mortnet results"
FORMAT_VERSION = 1
_SETTINGS = re.compile(r"best(_\d+)?\.yaml")
# A script may pass these to its next command, so they stay where they are.
_PASSED_BACK = re.compile(rf"{_SETTINGS.pattern}|model\.ckpt|data\.csv|prior\.yaml")
# The first release kept no ledger. Its folders hold one of these, and its files match a name and a content.
_SIGNS = ("model.ckpt", "scores_by_origin.csv", "multirun.yaml")
_UNLISTED = {
    r"(scenario_)?(annuity|insurance)\.csv": rb"\Ayear,age,value,lower,upper,quantile_995\n",
    r"(annuity_|insurance_)?gradient\.csv": rb"\Aage,cause,per_rate,per_log_rate\n",
    r"(forecast|scenario|fitted|surface|death_distribution|dying_of|residuals|sensitivities)\.csv": (
        rb"\Ayear,age,cause,(rate|share|probability|weight|sensitivity)\b"
    ),
    r"(life_expectancy|life_table|scenario_gain|coherence)\.csv": rb"\Ayear,age,(e|m|baseline|gap),",
    r"(scores|scores_by_origin|comparisons|windows)\.csv": rb"\Amodel,(horizon|origin|other),",
    r"(decomposition|gini)\.csv": rb"\A(age,cause,contribution|year,gini),",
    r"(improvements|indices)\.csv": rb"\A(year,age,improvement,lower|factor,component,cause),",
    r"(factors|members)\.csv": rb"\A(factor,component,cause|member,cause,horizon),",
    r"(statistics|smoothing|kappa)\.csv": rb"\A(cause,deviance|cause,lambda_age|horizon,kappa),",
    r"(penalty_path|term_sizes)\.csv": rb"\Apenalty,cause,",
    r"(cv|sweep|ranking)\.csv": rb"\A.*(score,converged|status,score,group|mean_rank),",
    r"summary\.json|job\.json|best(_\d+)?\.yaml|report\.html": rb"mortnet",
    r"q\.xlsx|model\.ckpt": rb"\APK",
}


@dataclass(frozen=True)
class Replacement:
    """What becomes of the files in a folder when a run's results arrive."""

    #: The earlier results that leave the folder, and the files that are copied to its archive.
    retired: list[str]
    archived: list[str]
    notes: Lines

    @classmethod
    def plan(cls, staging: Staging, inputs: Sequence[Path], *, beside: bool, archive: bool) -> "Replacement":
        """Decide which files stay, and stage the new ledger. `staged` explains the arguments."""
        out = staging.out
        new = {file.name: digest_of(file) for file in sorted(staging.new.iterdir())}
        for name in new:
            if (out / name).is_dir():
                raise MortnetError(f"cannot write {out / name}: a folder has that name")
            if _is_input(out / name, inputs):
                raise MortnetError(
                    f"the results would overwrite the data file {out / name}; choose another out="
                )
        earlier = _earlier_results(out)
        # A sweep rewrites a job's record whenever it finds the job done.
        intact = {
            name for name, digest in earlier.items() if name == JOB_RECORD or digest == digest_of(out / name)
        }
        new_settings = any(map(_SETTINGS.fullmatch, new))

        def stays(name: str) -> bool:
            outdated = new_settings and _SETTINGS.fullmatch(name)
            wanted = _is_input(out / name, inputs) or (_PASSED_BACK.fullmatch(name) and not outdated)
            return bool(beside or wanted or name not in intact)

        kept = [name for name in earlier if name not in new and stays(name)]
        retired = [name for name in earlier if name not in new and name not in kept]
        # What is overwritten is lost, unless the ledger vouches that a run can make it again.
        listed = intact if (out / LEDGER).exists() else set()
        unknown = [name for name in new if name not in listed and (out / name).exists()]
        archived = sorted({*earlier, *unknown}) if retired or unknown or (archive and earlier) else []
        if new or retired:
            files = {name: earlier[name] for name in kept} | new
            content = {"format": _FORMAT, "format_version": FORMAT_VERSION, "files": files, "earlier": kept}
            (staging.new / LEDGER).write_text(json.dumps(content, indent=1))
        notes = []
        if archived:
            notes.append(("earlier", f"the results that were in {out} are now in {staging.archive}"))
        if kept:
            notes.append(("kept", f"from an earlier run, and no part of this one: {listing(kept)}"))
        return cls(retired, archived, notes)


def _earlier_results(out: Path) -> dict[str, str]:
    """Return the earlier results that are still there, each with the digest that it was written with."""
    try:
        content = json.loads((out / LEDGER).read_bytes())
    except (FileNotFoundError, ValueError):
        content = None
    if isinstance(content, dict) and isinstance(content.get("files"), dict):
        check_format(content, _FORMAT, FORMAT_VERSION, out / LEDGER)
        listed = content["files"].items()
        return {name: digest for name, digest in listed if Path(name).name == name and (out / name).is_file()}
    if not any((out / name).is_file() for name in _SIGNS):
        return {}
    return {
        path.name: digest_of(path)
        for path in sorted(out.iterdir())
        for name, start in _UNLISTED.items()
        if re.fullmatch(name, path.name) and path.is_file() and re.search(start, path.read_bytes())
    }


def _is_input(path: Path, inputs: Sequence[Path]) -> bool:
    return path.exists() and any(source.exists() and path.samefile(source) for source in inputs)
