"""The notebooks, run cell by cell without Jupyter."""

import ast
import io
import json
import re
from dataclasses import dataclass
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support import ROOT

NOTEBOOKS = sorted(path.stem for path in (ROOT / "notebooks").glob("*.ipynb"))
#: The notebook of each paper, with the study that repeats the paper's results.
PAPERS = {
    "adapt": "adapt_comparison",
    "autoencoder": "cae_comparison",
    "constrained_splines": "coherent_usa",
    "group_mcp": "group_mcp_usa",
    "weighted_compositions": "coda_sweden",
}


@dataclass(frozen=True)
class Run:
    names: dict
    #: The value of each cell that ends with an expression, which Jupyter would show.
    shown: list


def cells(notebook, kind):
    content = json.loads((ROOT / "notebooks" / f"{notebook}.ipynb").read_text(encoding="utf-8"))
    return [cell for cell in content["cells"] if cell["cell_type"] == kind]


def prose(notebook):
    return "\n\n".join("".join(cell["source"]) for cell in cells(notebook, "markdown"))


def run(notebook):
    names = {}
    shown = []
    for cell in cells(notebook, "code"):
        code = ast.parse("".join(line for line in cell["source"] if not line.startswith("%")))
        last = code.body.pop() if isinstance(code.body[-1], ast.Expr) else None
        exec(compile(code, notebook, "exec"), names)
        if last is not None:
            shown.append(eval(compile(ast.Expression(last.value), notebook, "eval"), names))
    return Run(names, shown)


def logged_curves(folder):
    """Return the values of each curve of several points, in all the TensorBoard runs under a folder."""
    runs = {file.parent for file in Path(folder).rglob("events.out.tfevents.*")}
    logs = [EventAccumulator(str(each)).Reload() for each in runs]
    curves = [[event.value for event in log.Scalars(tag)] for log in logs for tag in log.Tags()["scalars"]]
    return [curve for curve in curves if len(curve) > 1]


@pytest.mark.may_warn("truncated")
@pytest.mark.parametrize("notebook", [name for name in NOTEBOOKS if name not in PAPERS])
def test_a_notebook_runs_to_a_forecast(notebook):
    assert len(run(notebook).names["forecast"].to_frame())


@pytest.mark.may_warn("components", "truncated")
@pytest.mark.parametrize("notebook", PAPERS)
def test_a_papers_notebook_draws_pictures_and_the_curves_that_it_logged(notebook):
    result = run(notebook)
    assert len(result.names["forecast"].to_frame())

    figures = [each for each in result.shown if isinstance(each, Figure)]
    assert any(picture in figures for picture in result.names["pictures"].values())
    for figure in figures:
        assert any(panel.has_data() for panel in figure.axes)
        figure.savefig(io.BytesIO(), format="png", dpi=20)

    (folder,) = re.findall(r"`tensorboard --logdir (\S+)`", prose(notebook))
    lines = [[*line.get_ydata()] for figure in figures for panel in figure.axes for line in panel.lines]
    assert sum(curve in lines for curve in logged_curves(folder)) >= 2


@pytest.mark.parametrize(("notebook", "study"), PAPERS.items())
def test_a_papers_notebook_gives_the_command_of_its_study_as_the_manual_does(notebook, study):
    commands = re.findall(r"^    (mortnet .*)", prose(notebook), re.MULTILINE)
    studies = [re.search(r"experiment=(\w+)", command)[1] for command in commands]
    assert study in studies
    assert all((ROOT / "conf/experiment" / f"{each}.yaml").is_file() for each in studies)
    manual = (ROOT / "docs/studies.md").read_text(encoding="utf-8")
    assert [command for command in commands if command not in manual] == []


@pytest.mark.parametrize("notebook", NOTEBOOKS)
def test_a_notebook_is_kept_without_outputs_and_links_to_pages_that_exist(notebook):
    assert not any(cell["outputs"] or cell["execution_count"] for cell in cells(notebook, "code"))
    for page in re.findall(r"\]\((?!http)([^)#]+)", prose(notebook)):
        assert (ROOT / "notebooks" / page).is_file(), page
