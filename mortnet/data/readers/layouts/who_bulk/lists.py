"""The lists of causes in WHO's bulk files, and the ICD-10 codes to which their items correspond.

The correspondence is by chapter, and within the circulatory one. It is as close as the revisions allow.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from mortnet.data import icd


@dataclass(frozen=True)
class CauseList:
    revision: int
    total: str
    #: The items that make up the total. Other codes are details that lie within them.
    items: str
    #: The first item of each run, and the run's ICD-10 codes.
    runs: str = ""
    #: Codes for the sum of a run of items, which some years give in their place. The narrower comes first.
    subtotals: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    #: The ICD-10 codes of the details that have since left their item's chapter.
    moved: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def _runs(self) -> dict[str, str]:
        return dict(run.split(":") for run in self.runs.split())

    def is_item(self, code: str) -> bool:
        return code != self.total and bool(re.fullmatch(self.items or "|".join(self._runs), code))

    def codes(self, item: str) -> int:
        if not self.runs:
            return icd.codes(item)
        if item in self.subtotals:
            item = self.subtotals[item][0]
        return icd.codes(
            self._runs[max((first for first in self._runs if first <= item), default=min(self._runs))]
        )

    def item_around(self, detail: str) -> str | None:
        """Return the item within which a detail code lies, if the list says."""
        if self.revision == 9:
            return detail[:3] if re.fullmatch(r"B\d{3}", detail) else None
        if not self.items and detail.isdecimal():
            return max((first for first in self._runs if first < detail), default=None)
        return None


_ICD_7 = CauseList(
    7,
    "A000",
    r"A\d{3}",
    """A001:A00-B99 A044:C00-C97 A060:D00-D48 A061:E00-E90 A065:D50-D89 A066:E00-E90 A067:F00-F99 A070:I60-I69
    A071:G00-G99 A074:H00-H95 A078:G00-G99 A079:I00-I52 A085:I70-I99 A087:J00-J99 A098:K00-K93 A108:N00-N99
    A115:O00-O99 A121:L00-M99 A127:Q00-Q99 A130:P00-P96 A136:R00-R99 A138:V01-Y98""",
    {"S47": ("A138", "A147"), "CH17": ("A138", "A150")},
)
_ICD_8 = CauseList(
    8,
    "A000",
    r"A\d{3}",
    """A001:A00-B99 A045:C00-C97 A061:D00-D48 A062:E00-E90 A067:D50-D89 A069:F00-F99 A072:G00-G99 A075:H00-H95
    A079:G00-G99 A080:I00-I52 A085:I60-I69 A086:I70-I99 A089:J00-J99 A097:K00-K93 A105:N00-N99 A112:O00-O99
    A119:L00-L99 A121:M00-M99 A126:Q00-Q99 A131:P00-P96 A136:R00-R99 A138:V01-Y98""",
    {"S47": ("A138", "A146"), "CH17": ("A138", "A150")},
)
_ICD_9 = CauseList(
    9,
    "B00",
    r"B\d{2}",
    """B01:A00-B99 B08:C00-C97 B15:D00-D48 B18:E00-E90 B20:D50-D89 B21:F00-F99 B22:G00-G99 B23:H00-H95
    B25:I00-I52 B29:I60-I69 B30:I70-I99 B31:J00-J99 B33:K00-K93 B35:N00-N99 B38:O00-O99 B42:L00-L99
    B43:M00-M99 B44:Q00-Q99 B45:P00-P96 B46:R00-R99 B47:V01-Y98""",
    {"S47": ("B47", "B53"), "CH17": ("B47", "B56")},
    # AIDS, which this list has among the endocrine diseases.
    {"B184": "B20-B24", "B185": "B20-B24"},
)
_CONDENSED = CauseList(
    10,
    "1000",
    "",
    """1001:A00-B99 1026:C00-D48 1048:D50-D89 1051:E00-E90 1055:F00-F99 1058:G00-G99 1062:H00-H59 1063:H60-H95
    1064:I00-I99 1072:J00-J99 1078:K00-K93 1082:L00-L99 1083:M00-M99 1084:N00-N99 1087:O00-O99 1092:P00-P96
    1093:Q00-Q99 1094:R00-R99 1095:V01-Y98 1901:U04 1902:U07.0 1903:U07.1-U07.2""",
)
_DETAILED = CauseList(10, "AAA", r"[A-Z]\d{2,3}")

LISTS = {
    "07A": _ICD_7,
    "08A": _ICD_8,
    "09A": _ICD_9,
    "09B": _ICD_9,
    "101": _CONDENSED,
    "103": _DETAILED,
    "104": _DETAILED,
    "10M": _DETAILED,
}
