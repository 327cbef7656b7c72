"""The keys under `tables`, and a run on many populations."""

from pathlib import Path

import pandas as pd
import pytest

from mortnet.cli.main import main
from mortnet.forecasting.model_projection import ModelProjection
from tests.nations import nation, stacked
from tests.report.pages import visible_text

QUICK = ["regions.csv", "data.by=region", "model=lc_svd", "paths=20", "horizon=2"]


def write_regions(count):
    regions = {f"r{at:02}": nation(range(2012, 2020), level=1 + at / 20, seed=at) for at in range(count)}
    stacked("region", regions).to_csv("regions.csv", index=False)


def names(folder, ending):
    return {file.stem for file in Path(folder).glob(f"*.{ending}")}


@pytest.mark.parametrize("task", ["forecast", "backtest", "inspect"])
def test_parquet_holds_the_tables_that_csv_does(task):
    write_regions(2)
    assert (
        main([task, *QUICK, "out=text"]) == main([task, *QUICK, "tables.format=parquet", "out=packed"]) == 0
    )
    assert names("packed", "parquet") == names("text", "csv") != set() == names("packed", "csv")
    for name in names("text", "csv"):
        text = pd.read_csv(f"text/{name}.csv", engine="pyarrow")
        packed = pd.read_parquet(f"packed/{name}.parquet")
        assert [*packed] == [*text] and len(packed) == len(text)
        numbers = text.select_dtypes("number").dropna(axis=1, how="all")
        pd.testing.assert_frame_equal(
            packed[[*numbers]].astype(float), numbers.astype(float), check_exact=True
        )


def test_a_table_that_is_left_out_is_not_made_and_the_rest_are_as_before(monkeypatch):
    write_regions(2)
    assert main([*QUICK, "out=whole"]) == 0
    monkeypatch.setattr("mortnet.actuarial.improvements.improvements", None)
    assert main([*QUICK, "tables.skip=[improvements,decomposition,fitted]", "out=some"]) == 0
    assert names("whole", "csv") - names("some", "csv") == {"improvements", "decomposition", "fitted"}
    assert all(
        file.read_bytes() == Path("whole", file.name).read_bytes() for file in Path("some").glob("*.csv")
    )


def test_a_misspelt_table_is_warned_of_and_an_unknown_format_refused(capsys):
    write_regions(2)
    assert main([*QUICK, "tables.skip=improvement"]) == 0
    assert "tables.skip names improvement, which this run does not write" in capsys.readouterr().err
    assert main([*QUICK, "tables.format=excel"]) == 2
    assert "tables.format" in capsys.readouterr().err


def test_many_populations_show_progress_and_the_page_lists_only_the_extremes(monkeypatch, capsys):
    write_regions(12)
    monkeypatch.setattr("mortnet.report.expectancy_table._MOST_LISTED", 4)
    monkeypatch.setattr("mortnet.report.expectancy_section._MOST_RANKED", 4)
    assert main([*QUICK, "trainer.progress=true"]) == 0
    assert "life tables" in capsys.readouterr().err
    text = visible_text(Path("results/report.html").read_text())
    listed = text[text.index("The lowest and the highest") : text.index("Past and future")]
    assert "The 8 populations between these" in listed
    assert "Only the lowest and the highest are drawn" in text
    assert [at for at in range(12) if f"R{at:02}" in listed] == [0, 1, 10, 11]


def test_each_population_is_drawn_a_few_times_however_little_memory_there_is(monkeypatch):
    write_regions(4)
    draws, draw = [], ModelProjection.draw
    monkeypatch.setattr(ModelProjection, "draw", lambda self: draws.append(self.steps) or draw(self))
    room_for_one = 8 * 20 * 2 * len(nation()["age"].unique())
    monkeypatch.setattr("mortnet.forecasting.projection.KEPT_PATHS.budget", room_for_one)
    assert main(QUICK) == 0
    # For its own intervals, for the sum's, and for all the questions.
    assert draws.count(2) == 3 * 4
