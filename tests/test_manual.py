"""The snippets, commands and links of the manual."""

import re
import shlex
import shutil
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest

import mortnet as mn
from mortnet.cli.main import main
from tests.actuarial.books import makeham
from tests.report.pages import chart_numbers
from tests.support import HAS_PINNED_SIGNS, ROOT, region_table, slow_unless, wandering

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
#: These have tests of their own, which compare what their commands print with what they show.
SCHEME_GUIDE = ROOT / "docs/guides/scheme.md"
DEATHS_GUIDE = ROOT / "docs/guides/deaths.md"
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
#: The files whose short versions begin in `FIRST_YEAR`.
SHORTENED = ["Deaths_1x1.txt", "Exposures_1x1.txt", "USA_d_short_idr.csv", "USA_e.csv", "fltper_1x1.txt"]
FIRST_YEAR = 2005
#: The keys that make a command quick, by the word of the command that calls for them.
QUICK_KEYS = {"model=cae": ["model.seeds=1", "model.max_epochs=50"]}


@dataclass(frozen=True)
class Command:
    page: Path
    words: tuple[str, ...]

    def __str__(self):
        return f"{self.page.stem}: {shlex.join(self.words)}"

    @property
    def is_long(self):
        """Whether it takes too long for the default run, even on short files."""
        searches = {"tune", "backtest", "experiment=cae_paper", "model=coherent_spline"} & set(self.words)
        # The guides repeat, on whole files, what the other pages' commands do.
        return bool(searches) or self.page.parent.name == "guides" or self.page.stem == "networks"

    @property
    def names_an_early_year(self):
        return any(re.match(r"data\.\w*(years|bridge)=.*19\d\d", word) for word in self.words)


def commands():
    """Return each command of the manual once, with the first page that has it."""
    found = {}
    for page in (page for page in PAGES if page not in (SCHEME_GUIDE, DEATHS_GUIDE)):
        blocks = "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL))
        for line in re.findall(r"^mortnet (.*)", blocks, re.MULTILINE):
            if words := tuple(shlex.split(line, comments=True)):
                command = Command(page, words)
                if words not in found or (found[words].is_long and not command.is_long):
                    found[words] = command
    return list(found.values())


COMMANDS = commands()


@pytest.mark.may_warn(
    "base_ages", "book_columns", "closed", "members_not_valued", "not_converged", "truncated"
)
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.stem
)
def test_the_snippets_of_a_page_run_to_a_forecast(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
    assert len(names["forecast"].to_frame())


def run_guide(guide, capsys, least_lines):
    """Run a guide's commands, check the lines that it shows, and return all that they printed."""
    text = guide.read_text()
    for line in re.findall(r"^mortnet (.*)", text, re.MULTILINE):
        assert main(shlex.split(line)) == 0, capsys.readouterr().err
    printed = capsys.readouterr().out
    shown = re.findall(r"^    (.{9} .*)", re.sub(r"```.*?```", "", text, flags=re.DOTALL), re.MULTILINE)
    assert len(shown) >= least_lines
    found = [*map(words_and_numbers, printed.splitlines())]
    for words, numbers in map(words_and_numbers, shown):
        if "interval" in words and not HAS_PINNED_SIGNS:
            assert words in [each for each, _ in found], words
        else:
            assert (words, pytest.approx(numbers, rel=1e-3)) in found, words
    return printed


def test_the_scheme_guide_prints_what_it_shows(capsys):
    exec(re.search(r"```python\n(.*?)```", SCHEME_GUIDE.read_text(), re.DOTALL)[1], {})
    assert "are the same to the last digit" in run_guide(SCHEME_GUIDE, capsys, 21)


def test_the_guide_to_numbers_of_deaths_prints_what_it_shows(shared, capsys):
    for name in ("USA_d_short_idr.csv", "USA_e.csv"):
        shutil.copy(shared / "data" / FILES[name], name)
    run_guide(DEATHS_GUIDE, capsys, 8)
    deaths = pd.read_csv("results/projected_deaths.csv").query("sex == 'all' and year == 2050")
    assert [*deaths.nlargest(4, "deaths")["cause"]] == ["all", "heart", "nervous", "neoplasms"]


def words_and_numbers(line):
    number = r"\d[\d,.]*"
    return re.sub(number, "", line).split(), [
        float(each.replace(",", "")) for each in re.findall(number, line)
    ]


def test_every_command_that_is_too_long_to_run_names_real_keys():
    assert len(COMMANDS) > 30
    for words in (command.words for command in COMMANDS if command.is_long):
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
    mn.simulate(members=1000).to_csv(folder / "extract.csv", index=False)
    (folder / "curve.csv").write_text("term,rate\n1,0.03\n20,0.04\n")
    makeham(range(50, 121)).to_csv(folder / "base.csv", index=False)
    tuning = mn.tune("lc_svd", data, 1, grid={"rank": [1]})
    tuning.save_settings(folder / "cv/best.yaml")
    tuning.fit.save(folder / "run/model.ckpt")
    (folder / "mine/model").mkdir(parents=True)
    own = re.search(r"```yaml\n(.*?)```", (ROOT / "docs/command.md").read_text(), re.DOTALL)
    (folder / "mine/model/smooth.yaml").write_text(own[1])
    return folder


@pytest.fixture(scope="module")
def short_downloads(downloads, tmp_path_factory):
    """The same folder, without the rows of the years before `FIRST_YEAR`."""
    folder = tmp_path_factory.mktemp("short_downloads")
    shutil.copytree(downloads, folder, dirs_exist_ok=True)
    for name in SHORTENED:
        lines = (folder / name).read_text().splitlines(keepends=True)
        years = (re.match(r'\s*(?:"?USA"?,)?(\d{4})\b', line) for line in lines)
        kept = [
            line for line, year in zip(lines, years, strict=True) if not year or int(year[1]) >= FIRST_YEAR
        ]
        assert len(kept) < len(lines) / 2, name
        (folder / name).write_text("".join(kept))
    return folder


def assert_runs(words, folder, capsys):
    """Run the command among the folder's files. A single forecast must leave a report with its charts."""
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    assert main(words) == 0, capsys.readouterr().err
    if "forecast" in words and "-m" not in words:
        reports = [file.read_text() for file in Path().rglob("report.html")]
        assert reports and all(chart_numbers(report)["populations"] for report in reports)


@pytest.mark.usefixtures("undrawn_charts")
@pytest.mark.parametrize("command", [command for command in COMMANDS[1:] if not command.is_long], ids=str)
def test_a_command_runs_on_short_files(downloads, short_downloads, command, capsys):
    keys = [key for word in command.words for key in QUICK_KEYS.get(word, [])]
    folder = downloads if command.names_an_early_year else short_downloads
    assert_runs([*command.words, *keys, "paths=20"], folder, capsys)


@pytest.mark.parametrize("command", slow_unless(COMMANDS, default=COMMANDS[:1]), ids=str)
def test_a_command_runs_as_it_is_printed(downloads, command, capsys):
    """The default run takes the first command of the README, on whole files and with every default."""
    assert_runs(list(command.words), downloads, capsys)


def test_every_link_leads_to_a_page_and_a_heading():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            file = page.parent / target if target else page
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE) if anchor else []
            slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert file.exists() and (not anchor or anchor in slugs), (page.name, target, anchor)
