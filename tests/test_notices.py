"""Warnings are data, which keep their fields when they are gathered, copied and saved."""

import pickle

import pytest
import yaml

import mortnet as mn
from mortnet.data.labelled import gathered, of_each
from tests.support import three_regions


def test_a_warning_carries_its_notice_and_the_lists_of_warnings_stay_plain_strings(small):
    with pytest.warns(mn.MortnetWarning) as caught:
        fit = mn.fit(mn.models.LeeCarter(max_iterations=1), small)
    (notice,) = [each for each in fit.notices if each.kind == "not_converged"]
    assert (notice.text, notice.advice) == (
        "lc did not converge, and its last iterate is used",
        "raise model.max_iterations",
    )
    assert f"{notice.text}; {notice.advice}" in fit.warnings
    assert [each.message.notice.kind for each in caught] == [each.kind for each in fit.notices]
    assert yaml.safe_load(yaml.safe_dump(fit.summary()))["warnings"] == [*fit.warnings]


def test_notices_are_gathered_by_their_topic_whatever_their_wording():
    words = {"a": "one cell", "b": "two cells", "c": "three cells", "d": "a dozen cells"}
    said = [((name,), [mn.Notice("zeros", text, "widen the groups")]) for name, text in words.items()]
    common, rare = gathered([*said, (("e",), [mn.Notice("gaps", "one cell")])])
    assert common == "a: one cell; widen the groups (and, with other figures, b; c; and 1 more)"
    assert (common.kind, common.text, common.populations) == (
        "zeros",
        "one cell",
        (("a",), ("b",), ("c",), ("d",)),
    )
    assert (rare, rare.kind, rare.populations) == ("e: one cell", "gaps", (("e",),))
    assert vars(pickle.loads(pickle.dumps(common))) == vars(common)


def test_a_reason_for_leaving_out_is_not_hidden_behind_another():
    def work(number):
        if number < 5:
            raise mn.MortnetError(f"it has {number} years")
        if number == 5:
            raise mn.MortnetError("it has no deaths")

    _, notices = of_each((((f"r{number}",), number) for number in range(7)), work)
    assert notices == [
        "left out r0: it has 0 years (and, with other figures, r1; r2; and 2 more)",
        "left out r5: it has no deaths",
    ]


@pytest.mark.may_warn("left_out")
def test_the_notices_of_the_data_keep_their_fields_in_a_checkpoint():
    table = three_regions()
    short = table[(table["region"] != "west") | (table["year"] < table["year"].min() + 2)]
    fit = mn.fit("lc_svd", mn.read(short, by="region"))
    fit.save("model.ckpt")
    (saved,), (loaded,) = fit.data.left_out, mn.load("model.ckpt").data.left_out
    assert vars(loaded[1]) == vars(saved[1]) and loaded[1].kind == "left_out"
