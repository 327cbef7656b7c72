"""The notebooks, and the snippets, commands and links of the manual."""

import json
import re
import shlex
import shutil
import zipfile

import pytest

import mortnet as mn
from mortnet.cli.main import main
from tests.actuarial.books import makeham, random_book
from tests.support import ROOT, region_table, wandering

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FILES = {
    "Deaths_1x1.txt": "hmd/USA_2022/Deaths_1x1.txt",
    "Exposures_1x1.txt": "hmd/USA_2022/Exposures_1x1.txt",
    "USA_d_short_idr.csv": "layouts/hcd/USA_d_short_idr.csv",
    "USA_e.csv": "layouts/hcd/USA_e.csv",
    "fltper_1x1.txt": "hmd/SWE/SWE_lt_female_death.txt",
    "mltper_1x1.txt": "hmd/SWE/SWE_lt_male_death.txt",
    "mort_pop.zip": "layouts/who_bulk/mort_pop.zip",
    "deaths_and_population.xlsx": "layouts/spreadsheets/ONS_MF_ewuksyoadeathspopdata_tcm77-427952.xlsx",
}


def commands():
    for page in PAGES:
        blocks = "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL))
        for line in re.findall(r"^mortnet (.*)", blocks, re.MULTILINE):
            if words := shlex.split(line, comments=True):
                slow = {"tune", "backtest", "experiment=cae_paper", "model=coherent_spline"} & set(words)
                # The guides repeat, on whole files, what the other pages' commands do.
                slow = slow or page.parent.name == "guides" or page.stem == "networks"
                yield pytest.param(words, id=f"{page.stem}: {line}", marks=[pytest.mark.slow] * bool(slow))


@pytest.mark.may_warn("truncated")
@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_to_a_forecast(notebook):
    names = {}
    for cell in json.loads(notebook.read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(line for line in cell["source"] if not line.startswith("%")), names)
    assert len(names["forecast"].to_frame())


@pytest.mark.may_warn("base_ages", "not_converged", "truncated")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.stem
)
def test_the_snippets_of_a_page_run_to_a_forecast(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
    assert len(names["forecast"].to_frame())


def test_every_command_names_real_keys():
    every = [each.values[0] for each in commands()]
    assert len(every) > 30
    for words in every:
        if not {"-m", "--config-dir"} & set(words):
            keys = [word for word in words if "=" in word and not word.startswith("settings=")]
            assert main([*keys, "--cfg", "job"]) == 0, words


@pytest.fixture(scope="module")
def downloads(shared, tmp_path_factory):
    """A folder with the files that the manual names."""
    folder, who = tmp_path_factory.mktemp("downloads"), shared / "data/layouts/who_bulk"
    for name, source in FILES.items():
        shutil.copy(shared / "data" / source, folder / name)
    shutil.copytree(shared / "data/hmd/USA", folder / "USA")
    header, *rows = (who / "Morticd10_sweden").read_text().splitlines(keepends=True)
    parts = {"morticd09": (who / "Morticd9_sweden").read_text()}
    parts |= {f"morticd10_part{k + 1}": header + "".join(rows[k::2]) for k in range(2)}
    for name, text in parts.items():
        with zipfile.ZipFile(folder / f"{name}.zip", "w") as archive:
            archive.writestr(name, text)
    data = mn.read(folder / "USA_d_short_idr.csv", sex="male", ages=(60, 89), years=(1999, 2018))
    table = data.to_frame().query("cause in ['neoplasms', 'heart', 'acute_respiratory', 'other_respiratory']")
    table.to_csv(folder / "causes.csv", index=False)
    table.replace({"neoplasms": "C18", "heart": "C34"}).to_csv(folder / "codes.csv", index=False)
    offset = "".join(f"{year},{age},-5\n" for year in range(1933, 2040) for age in range(111))
    (folder / "national_log_rates.csv").write_text("year,age,offset\n" + offset)
    scheme = mn.read(folder / "Deaths_1x1.txt", sex="male", ages=(60, 89), years=(2012, 2019)).to_frame()
    scheme.assign(deaths=(scheme["deaths"] / 1250).round(), exposure=scheme["exposure"] / 1000).to_csv(
        folder / "scheme.csv", index=False
    )
    regions = {
        (region, sex): wandering(1, 8, 15, k) for k, region in enumerate("ab") for sex in ("female", "male")
    }
    region_table(regions, 1e5).to_csv(folder / "regions.csv", index=False)
    members = re.search(r"    id,sex.*?\n\n", (ROOT / "docs/valuation.md").read_text(), re.DOTALL)
    (folder / "members.csv").write_text(members[0].replace(" ", ""))
    random_book(5).to_csv(folder / "men.csv", index=False)
    makeham(range(50, 121)).to_csv(folder / "base.csv", index=False)
    tuning = mn.tune("lc_svd", data, 1, grid={"rank": [1]})
    tuning.save_settings(folder / "cv/best.yaml")
    tuning.fit.save(folder / "run/model.ckpt")
    (folder / "mine/model").mkdir(parents=True)
    own = re.search(r"```yaml\n(.*?)```", (ROOT / "docs/command.md").read_text(), re.DOTALL)
    (folder / "mine/model/smooth.yaml").write_text(own[1])
    return folder


@pytest.mark.parametrize("words", [*commands()])
def test_a_command_runs(downloads, words, capsys, monkeypatch):
    shutil.copytree(downloads, ".", dirs_exist_ok=True)
    # The report, which would take most of the time, has tests of its own.
    monkeypatch.setattr("mortnet.report.page.render_report", lambda *_: "")
    assert main([*words, "paths=20"]) == 0, capsys.readouterr().err


def test_every_link_leads_to_a_page_and_a_heading():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            file = page.parent / target if target else page
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE) if anchor else []
            slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert file.exists() and (not anchor or anchor in slugs), (page.name, target, anchor)
