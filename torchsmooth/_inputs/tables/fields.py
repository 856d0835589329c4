"""Parse the text of single fields: numbers as people write them, and labels."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_C_NANS = ("-nan", "+nan", "nan(ind)", "-nan(ind)")  # as C libraries print them
MISSING_WORDS = ("", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", *_C_NANS)
_WORDS = dict.fromkeys(MISSING_WORDS, math.nan) | {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \xa0\u202f])\d{3}(\1\d{3})*([.,]\d+)?", re.ASCII)
# What people write in place of a number: a limit of detection, a dash, a spreadsheet's error.
_PLACEHOLDER = re.compile(
    r"[<>≤≥~]=? *[\d.,]+|[<>]? *(lo[dq]|bdl)|[-\u2013\u2014.?*]+|n\.? ?[da]\.?|#[a-z/0]+[!?]", re.I
)
_LIMIT = re.compile(r"([<>≤≥])=?\s*(.+)")
# A number like 1,234 is ambiguous if over this share of its batch is larger. Fewer large numbers
# could be codes or outliers.
_LARGE_NUMBER_SHARE = 0.05
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text))


def is_value(text: str) -> bool:
    """Return whether the text is a number, a boolean or a word for a missing value."""
    return text.lower() in _WORDS or is_number(text)


def is_plain_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) and "," not in text


def is_placeholder(text: str) -> bool:
    """Return whether the text stands in for a value without being one, like <0.5 or a dash."""
    return bool(_PLACEHOLDER.fullmatch(text)) and not is_value(text)


def as_limit(text: str) -> tuple[bool, str] | None:
    """Parse text like <0.5 or >100 into whether the value lies above the limit, and the limit."""
    if not (limit := _LIMIT.fullmatch(text.replace("\N{MINUS SIGN}", "-"))):
        return None
    return (limit[1] in ">≥", limit[2]) if is_number(limit[2]) else None


def tidied(text: str) -> str:
    """Normalise spaces and the Unicode form, so that labels that look the same are equal."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\xa0\u2007\u202f]", " ", text))
    return text.strip()


def is_fraction(text: str) -> bool:
    if (grouped := _GROUPED.fullmatch(text)) and grouped[3]:
        return bool(grouped[3][1:].strip("0"))
    return bool(_NUMBER.fullmatch(text)) and float(text.replace(",", ".")) % 1 > 0


def guarded(label: str) -> str:
    """Prefix an apostrophe to a label that a spreadsheet would otherwise run as a formula."""
    return f"'{label}" if _FORMULA.match(label) and not _NUMBER.fullmatch(label) else label


def quoted(text: str, marks: Iterable[str], always: bool = False) -> str:
    """Quote a field of a delimited file if it holds one of `marks`, a quote or a line end."""
    is_plain = not always and not any(mark in text for mark in (*marks, '"', "\r", "\n"))
    return text if is_plain else '"' + text.replace('"', '""') + '"'


def as_label(field: str) -> str:
    return unguarded(tidied(field))


def unguarded(text: str) -> str:
    return text[1:] if text[:1] == "'" and guarded(text[1:]) == text else text


class NumberReader:
    """A parser that reads a file's numbers in batches, and rejects an ambiguous notation."""

    def __init__(self, decimal: str | None, delimiter: str, missing: Collection[str] = ()) -> None:
        self._decimal = decimal
        self._words = _WORDS | dict.fromkeys(missing, math.nan)
        # This mark groups thousands in the locales where this delimiter is usual.
        self._suspect = "." if delimiter == ";" else ","
        self._first: dict[str, str] = {}  # where each mark was first read as a decimal mark
        self._certain: set[str] = set()  # the marks that were seen where they must mark decimals
        self._grouping: dict[str, str] = {}  # where each mark first had to group thousands
        # Numbers like 1,234 are read as fractions, and corrected later if the mark turns out to
        # group thousands.
        self._doubtful: list[tuple[str, Array, list[int]]] = []
        self._count = 0  # the number of fields that `read_with_limits` has seen
        self._limited: list[tuple[int, Array, list[int], list[int]]] = []
        self.limits: Array | None = None  # (2, count): the limit below and above, or NaN

    def read_with_limits(self, texts: Sequence[str], lines: Sequence[int]) -> Array:
        """Parse a batch like `read`, but accept censored fields such as <0.5.

        After `finish`, their values are NaN and `limits` holds their limits.
        """
        first = self._count
        self._count = self._count + len(texts)
        if not re.search("[<>≤≥]", "".join(texts)):
            return self.read(texts, lines)
        numbers = list(texts)
        places = []
        are_above = []
        for place, text in enumerate(map(str.strip, texts)):
            if (limit := as_limit(text)) and text.lower() not in self._words:
                numbers[place] = limit[1]
                places.append(place)
                are_above.append(int(limit[0]))
        values = self.read(numbers, lines)
        if places:
            self._limited.append((first, values, places, are_above))
        return values

    def read(self, texts: Sequence[str], lines: Sequence[int]) -> Array:
        """Parse a batch of fields. `finish` may still change the result in place."""
        joined = "".join(texts)
        settled = "." in self._certain or self._decimal == "." or "." not in joined
        if settled and self._decimal != "," and joined.isascii() and "_" not in joined:
            try:
                values = np.array(texts, dtype=np.float64)
                if not np.isinf(values).any():
                    return values
            except ValueError:
                pass
        found, doubts = zip(*map(self._number, texts, lines), strict=True) if texts else ((), ())
        result = np.array(found, np.float64)
        for mark in set(doubts) - {""}:
            self._doubtful.append((mark, result, [n for n, d in enumerate(doubts) if d == mark]))
        return result

    def settled_mark(self) -> str | None:
        """Finish reading, and return the decimal mark if the fields so far determine it."""
        self.finish()
        if self._decimal or self._grouping:
            return self._decimal
        return next(iter(self._first), "." if self._suspect == "," else None)

    @property
    def mark(self) -> str:
        """The decimal mark to use in writing. It is valid after `finish`."""
        usual = "," if "." in self._grouping else "."
        return self._decimal or next(iter(self._first), usual)

    def finish(self) -> None:
        remedy = "name the decimal mark with decimal='.' or ',' (--decimal)"
        for mark, place in self._grouping.items():
            if mark in self._certain:
                raise ValueError(f"{place} but {self._first[mark]}; write all numbers in one way")
            self._first.pop(mark, None)
        if len(self._first) > 1:
            raise ValueError(f"{' but '.join(self._first.values())}; {remedy}")
        if self._suspect in self._first and self._suspect not in self._certain:
            raise ValueError(
                f"{self._first[self._suspect]}, where {self._suspect!r} could mark decimals or "
                f"thousands; {remedy}"
            )
        for mark, values, places in self._doubtful:
            if mark in self._grouping:
                values[places] = (values[places] * 1000).round()
            elif (
                mark not in self._certain
                and np.mean(abs(values) > abs(values[places]).max()) > _LARGE_NUMBER_SHARE
            ):
                raise ValueError(
                    f"{self._first[mark]} among much larger whole numbers, so {mark!r} could mark "
                    f"decimals or thousands; {remedy}"
                )

        if self._limited:
            self.limits = np.full((2, self._count), np.nan)
            for first, values, places, are_above in self._limited:
                self.limits[are_above, np.add(places, first)] = values[places]
                values[places] = np.nan
        self._limited.clear()

    def _number(self, field: str, line: int) -> tuple[float, str]:
        """Return the field's number, and its mark if that could also group thousands."""
        text = field.strip().replace("\N{MINUS SIGN}", "-")
        place = f"line {line} has {field[:40]!r}"
        if (word := self._words.get(text.lower())) is not None:
            return word, ""
        if grouped := _GROUPED.fullmatch(text):
            mark = grouped[1]
            must_group = (grouped[2] or grouped[3]) and (grouped[3] or " ")[0] != mark
            if mark not in ".," or (self._decimal != mark if self._decimal else must_group):
                text = text.replace(mark, "")
                grouped = None
                if mark in ".," and not self._decimal:
                    self._grouping.setdefault(mark, place)
        mark = "," if "," in text else "." if "." in text else ""
        valid = _NUMBER.fullmatch(text) and (not mark or self._decimal in (None, mark))
        if not valid or math.isinf(number := float(text.replace(",", "."))):
            remedy = (
                "correct it, list it in missing= (--missing), name the value column with value= "
                "(--value), or use count=True (--count) if the rows have no value"
            )
            if is_number(text) and not valid:
                remedy = "name the decimal mark with decimal='.' or ',' (--decimal)"
            raise ValueError(f"{place} where a finite number is due; {remedy}")
        if not mark or self._decimal:
            return number, ""
        self._first.setdefault(mark, place)
        if not grouped:
            self._certain.add(mark)
        return number, mark if grouped else ""
