"""The package as a whole: its layers, its wheel, and the examples of its manual."""

import ast
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from mortnet.cli.main import main
from tests.support import ROOT

LAYERS = [
    "settings",
    "data",
    "kernels",
    "series",
    "demography",
    "models",
    "training",
    "forecasting",
    "evaluation",
    "report",
    "cli",
]
ONLY_IN = {"lightning": "training", "hydra": "cli", "omegaconf": "cli", "matplotlib": "report"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    for file in (ROOT / "mortnet" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            imported = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for module in [node.module] if isinstance(node, ast.ImportFrom) else imported:
                package, _, inner = module.partition(".")
                assert ONLY_IN.get(package, layer) == layer, (file, module)
                assert package != "mortnet" or inner.split(".")[0] not in LAYERS[LAYERS.index(layer) + 1 :], (
                    file,
                    module,
                )


def test_the_wheel_is_complete_and_runs_outside_the_checkout(tmp_path):
    for name in ("mortnet", "conf"):
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "source")
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "source"],
        check=True,
        capture_output=True,
    )
    shutil.unpack_archive(next(Path("source/dist").glob("*.whl")), "site", "zip")

    def contents(folder):
        return {path.relative_to(folder) for path in Path(folder).rglob("*.*")}

    expected = contents("source/mortnet") | {"conf" / path for path in contents("source/conf")}
    assert contents("site/mortnet") == expected
    Path("empty").mkdir()
    script = (
        "import mortnet.conf, mortnet.cli.main as m; print(m.__file__, mortnet.conf.__file__, m.main([]))"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd="empty", env=environment, capture_output=True, text=True
    )
    assert done.stdout.count(str(tmp_path / "site")) == 2, done.stderr
    assert Path("empty/results/report.html").is_file()


@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_to_a_forecast(notebook):
    names = {}
    for cell in json.loads(notebook.read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert len(names["forecast"].to_frame())


def test_the_python_page_runs_to_a_forecast():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL):
        exec(block, names)
    assert len(names["forecast"].to_frame())


def test_every_command_of_the_manual_names_real_keys():
    pages = "".join(page.read_text() for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")])
    commands = [
        shlex.split(line, comments=True) for line in re.findall(r"^(?:mortnet|scripts/run) (.*)", pages, re.M)
    ]
    commands = [
        [word for word in words if "=" in word]
        for words in commands
        if not {"-m", "[TASK]", "--config-dir"} & set(words)
    ]
    assert len(commands) > 5
    for words in commands:
        assert main([*(word for word in words if not word.startswith("settings=")), "--cfg", "job"]) == 0, (
            words
        )
