"""The package as a whole: its layers and its wheel."""

import ast
import os
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from mortnet.core.registry import built_in
from tests.support import ROOT

LAYERS = [
    "settings",
    "data",
    "kernels",
    "nn",
    "series",
    "demography",
    "charts",
    "core",
    "trend",
    "adjustments",
    "modelling",
    "models",
    "training",
    "estimation",
    "forecasting",
    "actuarial",
    "results",
    "evaluation",
    "report",
    "cli",
]
ONLY_IN = {
    "lightning": ["training"],
    "hydra": ["cli"],
    "omegaconf": ["cli"],
    "matplotlib": ["charts", "core", "adjustments", "models", "results", "report"],
}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    for file in (ROOT / "mortnet" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            imported = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for module in [node.module] if isinstance(node, ast.ImportFrom) else imported:
                package, _, inner = module.partition(".")
                assert layer in ONLY_IN.get(package, [layer]), (file, module)
                assert package != "mortnet" or inner.split(".")[0] not in LAYERS[LAYERS.index(layer) + 1 :], (
                    file,
                    module,
                )


def sources():
    return {
        file.relative_to(ROOT / "mortnet"): ast.parse(file.read_text())
        for file in (ROOT / "mortnet").rglob("*.py")
    }


def test_no_import_cycle_runs_through_any_module():
    names = {
        file: ".".join(("mortnet", *file.with_suffix("").parts)).removesuffix(".__init__")
        for file in sources()
    }
    imports = {
        names[file]: {
            inner if (inner := f"{node.module}.{alias.name}") in names.values() else node.module
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        for file, tree in sources().items()
    }
    # The package's own names are imported when they are first used, so it is no part of any cycle.
    del imports["mortnet"]
    assert "mortnet.results.fit" in imports["mortnet.results.fitting"]
    TopologicalSorter(imports).prepare()


def test_nothing_outside_a_family_imports_it_or_tests_for_its_name():
    # `data` has groups of causes that are named after the papers.
    names, found = set(built_in()) - {"auto"}, []
    for file, tree in sources().items():
        for node in ast.walk(tree):
            module = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            family = module[1:3] if module[1:2] == ["models"] else None
            if family and family != list(file.parts[:2]) and str(file) != "models/__init__.py":
                found.append((str(file), node.module))
            if (
                isinstance(node, ast.Constant)
                and node.value in names
                and file.parts[0] not in ("models", "data")
            ):
                found.append((str(file), node.value))
    assert found == []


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
