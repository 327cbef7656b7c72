import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import torch

from benchmarks.autoencoder import autoencoder, cae_training, cae_variants
from benchmarks.backtests import backtests
from benchmarks.busy import busy
from benchmarks.cause_intervals import cause_intervals
from benchmarks.coherence import coherence
from benchmarks.gpu import JOBS, gpu, run_gpu_tests
from benchmarks.growth import growth
from benchmarks.holdout import holdout
from benchmarks.leaderboard import leaderboard
from benchmarks.members import members
from benchmarks.networks import lcconv_subsets, protocol_a, protocol_b
from benchmarks.official import official
from benchmarks.pensions import pensions
from benchmarks.populations import regions, sexes
from benchmarks.projections import projections
from benchmarks.recent import recent
from benchmarks.recovery import recovery
from benchmarks.schemes import schemes
from benchmarks.speed import CODE, ROWS, speed
from benchmarks.transfer import transfer
from benchmarks.tuned import tuned
from mortnet import MortnetError, MortnetWarning

_STUDIES: dict[str, tuple[Callable[..., pd.DataFrame | list[pd.DataFrame]], str]] = {
    "holdout": (holdout, "errors on the last years"),
    "leaderboard": (leaderboard, "every model's errors, and the coverage of intervals"),
    "pensions": (pensions, "errors at ages 50-95 after 10, 20 and 30 years, and in an annuity"),
    "official": (official, "the default model beside the UN's and the ONS's projections"),
    "tuned": (tuned, "the default model beside tuned rivals"),
    "cause-intervals": (cause_intervals, "the intervals of the largest causes, beside their errors"),
    "recent": (recent, "the default model on whole files, through the pandemic and far ahead"),
    "schemes": (schemes, "annuities of simulated schemes, against a national reference"),
    "members": (members, "liabilities from simulated members' records, with and without rating factors"),
    "projections": (projections, "population projections from age 60, against what followed"),
    "regions": (regions, "the default model on regions together, beside each alone"),
    "sexes": (sexes, "the same for the sexes of HMD's countries"),
    "backtests": (backtests, "errors and coverage over many populations"),
    "autoencoder": (autoencoder, "the comparison of Tanaka and Matsuyama, from HCD's or WHO's causes"),
    "cae-training": (cae_training, "the autoencoder's default training beside the paper's"),
    "cae-variants": (cae_variants, "other depths and latent widths, and a single stage, beside the paper's"),
    "coherence": (coherence, "the example of Camarda and Durbán, from HCD's US males"),
    "protocol-a": (protocol_a, "the networks on many countries, as Richman and Wüthrich test them"),
    "protocol-b": (protocol_b, "the same as Park tests them, beside the published figures"),
    "lcconv-subsets": (lcconv_subsets, "lcconv under protocol A on random sets of 14 countries"),
    "transfer": (transfer, "whether a network adds to the default model, in hidden countries and years"),
    "growth": (growth, "time and memory at ten times the size"),
    "busy": (busy, "a forecast on every core at once, with no thread setting, beside one on one thread"),
    "recovery": (recovery, "how often group MCP finds the terms of a simulated model"),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark")
    tasks = parser.add_subparsers(dest="task", required=True)
    timing = tasks.add_parser("speed", help="time mortnet beside each peer that is installed")
    timing.add_argument("folder", type=Path, help="with the data files that docs/benchmarks.md lists")
    timing.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    for peer, held in CODE.items():
        timing.add_argument(f"--{peer}-code", type=Path, help=f"the folder with {held}")
    on_gpu = tasks.add_parser("gpu", help="run the GPU tests, then time some jobs on the GPU and on the CPU")
    on_gpu.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    on_gpu.add_argument("--no-tests", action="store_true", help="only time the jobs")
    for name, (_, purpose) in _STUDIES.items():
        task = tasks.add_parser(name, help=purpose)
        task.add_argument("files", nargs="+", type=Path)
        for option in ("--sex", "--ages", "--years"):
            task.add_argument(option)
        if name in (
            "backtests",
            "growth",
            "leaderboard",
            "pensions",
            "protocol-a",
            "protocol-b",
            "transfer",
            "tuned",
        ):
            task.add_argument("--models", nargs="+", default=(), dest="only")
        if name == "regions":
            task.add_argument("--origins")
    arguments = parser.parse_args()

    warnings.simplefilter("ignore", MortnetWarning)
    table: pd.DataFrame | list[pd.DataFrame]
    try:
        if arguments.task == "speed":
            code = {peer: getattr(arguments, f"{peer}_code") for peer in CODE}
            table = speed(arguments.rows, arguments.folder, code)
        elif arguments.task == "gpu":
            if not torch.cuda.is_available():
                parser.exit(0, f"skipped: torch {torch.__version__} finds no CUDA GPU\n")
            if not arguments.no_tests:
                run_gpu_tests()
            table = gpu(arguments.jobs)
        else:
            reading = {key: getattr(arguments, key) for key in ("sex", "ages", "years")}
            chosen = {key: getattr(arguments, key) for key in ("only", "origins") if key in arguments}
            table = _STUDIES[arguments.task][0](arguments.files, reading, **chosen)
    except MortnetError as error:
        parser.exit(2, f"{error}\n")
    tables = table if isinstance(table, list) else [table]
    print(
        "\n\n".join(each.to_string(index=False, na_rep="-", float_format="{:.4g}".format) for each in tables)
    )


if __name__ == "__main__":
    main()
