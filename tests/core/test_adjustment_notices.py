from dataclasses import replace

import numpy as np
import pytest

import mortnet as mn
from mortnet.adjustments.reference.alignment import aligned
from mortnet.adjustments.shocks.years import shock_warnings
from mortnet.estimation.diagnostics import last_year_warnings


def with_last_year_times(factor):
    data = mn.simulate().all_causes()
    scale = np.where(data.years == data.years[-1], factor, 1.0)
    return replace(data, rates=data.rates * scale, deaths=data.deaths * scale)


@pytest.mark.parametrize(
    ("check", "factor", "kind", "key"),
    [
        (shock_warnings, 1.4, "untreated_shock", "shocks=auto"),
        (last_year_warnings, 0.6, "incomplete_year", "data.ignore_years="),
    ],
)
def test_a_warning_of_the_data_names_its_key_only_in_its_advice(check, factor, kind, key):
    (notice,) = check(with_last_year_times(factor))
    assert notice.kind == kind
    assert key in notice.advice and key not in notice.plain


def test_a_note_of_the_reference_keeps_its_fields():
    data = with_last_year_times(0.6)
    (note,) = last_year_warnings(data)
    framed = aligned(data, replace(data, notes=(note,)))[0].notes[-1]
    assert (framed.kind, framed.plain) == (note.kind, f"in the reference, {note.plain}")


def test_an_unused_training_argument_is_not_named_to_a_reader():
    with pytest.warns(mn.MortnetWarning, match="takes no notice of trainer.max_epochs") as caught:
        mn.fit("lc_svd", with_last_year_times(1.0), trainer={"max_epochs": 3})
    (notice,) = [each.message.notice for each in caught if each.message.notice.kind == "unused_arguments"]
    assert "trainer." not in notice.plain
