"""Groups of causes, by name or by ICD-10 range, and the group to which each cause of a table goes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property, reduce
from operator import or_

from mortnet.data import icd
from mortnet.data.axes import TOTAL
from mortnet.data.readers.labels import parse_cause
from mortnet.errors import MortnetError, listing, quote
from mortnet.notices import Notice
from mortnet.settings import catalogue

#: The group of the causes that no other group takes.
REST = "other"
#: A preset's name, the causes to keep, or the members of each group.
Causes = str | Sequence[str | int] | Mapping[str, str | int | Sequence[str | int]]

_NUMBERS = re.compile(r"(\d{1,9})\s*-\s*(\d{1,9})")
_OWN_CODES = re.compile(r"([A-Z]\d{3})\s*-\s*([A-Z]\d{3})")
_ANYWHERE = icd.codes(icd.ANYWHERE)
_OF_LIST = re.compile(r"(\w{3}):(\w+)(?:-(\w+))?")


@dataclass(frozen=True)
class Cause:
    """One cause of a table. `codes` are the ICD-10 codes within which it lies, if they are known."""

    label: str
    codes: int = 0
    #: The WHO list whose code the label is.
    of_list: str = ""

    @property
    def of_unknown_list(self) -> bool:
        return self.codes == _ANYWHERE


@dataclass(frozen=True)
class _Member:
    group: str
    text: str

    @cached_property
    def codes(self) -> int:
        return icd.codes(self.text)

    def names(self, cause: Cause) -> bool:
        """Return whether this member selects the cause by its label, rather than by its ICD-10 codes."""
        label = cause.label
        if cause.of_list:
            if not (match := _OF_LIST.fullmatch(self.text.upper())):
                return False
            first = match[2]
            last = match[3] or match[2]
            return match[1] == cause.of_list and len(label) == len(first) and first <= label <= last
        if label.isdecimal() and (match := _NUMBERS.fullmatch(self.text)):
            return int(match[1]) <= float(label) <= int(match[2])
        if cause.of_unknown_list and (match := _OWN_CODES.fullmatch(self.text.upper())):
            return match[1] <= label.upper() <= match[2]
        return label.casefold() == self.text.casefold()


@dataclass(frozen=True)
class Grouping:
    members: tuple[_Member, ...]
    #: A preset serves many tables, so some of its members may match nothing.
    preset: str | None = None

    @classmethod
    def of(cls, causes: object) -> "Grouping":
        if isinstance(causes, str):
            known = catalogue.group_config("causes", causes) if causes != TOTAL else {}
            return cls(_members(known), causes)
        if isinstance(causes, list | tuple):
            causes = {_text(name): name for name in causes}
        if not isinstance(causes, Mapping) or not causes:
            raise MortnetError(
                "data.causes must be a preset, a list of causes, or groups such as {cancer:C00-D48}, "
                f"not {quote(causes)}"
            )
        return cls(_members(causes))

    @property
    def rest(self) -> str:
        return TOTAL if self.preset == TOTAL else REST

    @property
    def groups(self) -> list[str]:
        return list(dict.fromkeys(member.group for member in self.members))

    @cached_property
    def _codes(self) -> dict[str, int]:
        return {
            group: reduce(or_, (member.codes for member in self.members if member.group == group))
            for group in self.groups
        }

    def ranges(self) -> tuple[tuple[str, str], ...]:
        """Return the ICD-10 ranges of the groups whose members are all ranges."""
        own = {group: [member for member in self.members if member.group == group] for group in self.groups}
        return tuple(
            (group, ",".join(member.text for member in members))
            for group, members in own.items()
            if all(member.codes for member in members)
        )

    def named_group(self, cause: Cause) -> str | None:
        groups = list(dict.fromkeys(member.group for member in self.members if member.names(cause)))
        if len(groups) > 1:
            raise MortnetError(f"data.causes puts {quote(cause.label)} in both {groups[0]} and {groups[1]}")
        return groups[0] if groups else None

    def group_of(self, cause: Cause) -> str:
        """Return the group that names the cause, or else the first whose ranges hold its codes."""
        if (named := self.named_group(cause)) is not None:
            return named
        if cause.of_unknown_list:
            return self.rest
        for group, codes in self._codes.items():
            if cause.codes & codes:
                if icd.within(cause.codes, codes):
                    return group
                name = f"{cause.of_list}:{cause.label}" if cause.of_list else cause.label
                raise MortnetError(
                    f"data.causes: the cause {quote(name)} may lie only partly in the ICD range of "
                    f"{quote(group)}; widen the range, or name that cause in a group"
                )
        return self.rest

    def check(self, causes: Sequence[Cause], filled: set[str], source: str) -> list[Notice]:
        """Refuse a member or a group that matches none of these causes, and return any warnings."""
        labels = [cause.label for cause in causes]
        by_name_only = bool(causes) and all(cause.of_unknown_list for cause in causes)
        if by_name_only and self.preset and self.members:
            raise MortnetError(
                f"data.causes={self.preset}: {source} is on a list of causes other than the known ones of "
                f"16 and 103; group its own codes, as in data.causes={{name:{labels[0]}-{labels[-1]}}}"
            )
        for member in () if self.preset else self.members:
            coded = (member.codes and not by_name_only) or _OF_LIST.fullmatch(member.text)
            if not (coded or any(map(member.names, causes))):
                close = get_close_matches(member.text, labels, n=1, cutoff=0.75)
                advice = f"did you mean {close[0]}?" if close else f"it has {listing(labels)}"
                raise MortnetError(f"data.causes: {source} has no cause {quote(member.text)}; {advice}")
        empty = [group for group in self.groups if group not in filled]
        if empty and (not self.preset or empty == self.groups):
            raise MortnetError(
                f"data.causes: no cause of {source} falls in {listing(empty)}; "
                f"it has {listing(labels)}, which can be grouped by name"
            )
        notes = []
        if empty:
            text = f"no cause of {source} falls in {listing(empty)}"
            notes.append(Notice("causes_unmatched", f"data.causes: {text}", plain=text, topic="empty_groups"))
        uncoded = [c.label for c in causes if not c.codes and c.label != REST and not self.named_group(c)]
        if uncoded and any(self._codes.values()):
            text = f"no ICD codes are known for {listing(uncoded)}; they go to {REST}"
            notes.append(
                Notice("causes_unmatched", f"data.causes: {text}", plain=text, topic="uncoded_causes")
            )
        return notes


def _text(name: object) -> str:
    if not isinstance(name, str | int) or isinstance(name, bool) or not str(name).strip():
        raise MortnetError(f"data.causes: {quote(name)} is not a name, a number or an ICD range")
    return " ".join(str(name).split())


def _members(groups: Mapping[object, object] | Mapping[str, object]) -> tuple[_Member, ...]:
    members = []
    for name, listed in groups.items():
        group = parse_cause(_text(name))
        if group == TOTAL:
            raise MortnetError(
                f"data.causes: {quote(name)} is the name of the total; data.causes=all sums all"
            )
        texts = listed if isinstance(listed, list | tuple) and listed else [listed]
        members += [_Member(group, _text(text)) for text in texts]
    return tuple(members)
