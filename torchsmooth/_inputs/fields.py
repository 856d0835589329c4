"""The text of one field: numbers as people write them, and labels that stay text."""

import math
import re
from collections.abc import Sequence

import numpy as np

from torchsmooth._inputs.modes import Array

_WORDS = dict.fromkeys(("", "na", "n/a", "nan", "null", "none", "#n/a", "<na>"), math.nan)
_WORDS |= {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \xa0\u202f])\d{3}(\1\d{3})*([.,]\d+)?", re.ASCII)
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text))


def is_value(text: str) -> bool:
    """Whether it could stand in a column of values."""
    return text.lower() in _WORDS or is_number(text)


def is_fraction(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) and float(text.replace(",", ".")) % 1 > 0


def guarded(label: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a label as a formula."""
    return f"'{label}" if _FORMULA.match(label) and not _NUMBER.fullmatch(label) else label


def unguarded(text: str) -> str:
    return text[1:] if text[:1] == "'" and guarded(text[1:]) == text else text


class NumberReader:
    """Reads a file's values a batch at a time, and refuses them if their notation is unclear."""

    def __init__(self, decimal: str | None, delimiter: str) -> None:
        self._decimal = decimal
        # The mark that would group thousands where this delimiter is usual.
        self._suspect = "." if delimiter == ";" else ","
        self._first: dict[str, str] = {}  # for each mark, where it first stood
        self._certain: set[str] = set()  # marks that have stood where only a decimal one can

    def read(self, texts: Sequence[str], lines: Sequence[int]) -> Array:
        joined = "".join(texts)
        settled = "." in self._certain or self._decimal == "." or "." not in joined
        if settled and self._decimal != "," and joined.isascii() and "_" not in joined:
            try:
                values = np.array(texts, dtype=np.float64)
                if not np.isinf(values).any():
                    return values
            except ValueError:
                pass
        return np.fromiter(map(self._number, texts, lines), np.float64, len(texts))

    def finish(self) -> None:
        remedy = "name the decimal mark with decimal='.' or ',' (--decimal)"
        if len(self._first) > 1:
            raise ValueError(f"{' but '.join(self._first.values())}; {remedy}")
        if self._suspect in self._first and self._suspect not in self._certain:
            raise ValueError(
                f"{self._first[self._suspect]}, where {self._suspect!r} could mark decimals or "
                f"thousands; {remedy}"
            )

    def _number(self, field: str, line: int) -> float:
        text = field.strip().replace("\N{MINUS SIGN}", "-")
        if (word := _WORDS.get(text.lower())) is not None:
            return word
        grouped = _GROUPED.fullmatch(text)
        if grouped and (grouped[1] not in ".," or self._decimal not in (None, grouped[1])):
            text = text.replace(grouped[1], "")
        mark = "," if "," in text else "." if "." in text else None
        valid = _NUMBER.fullmatch(text) and (not mark or self._decimal in (None, mark))
        if not valid or math.isinf(number := float(text.replace(",", "."))):
            remedy = "correct it, or name the value column with value= (--value)"
            if is_number(text) and not valid:
                remedy = "name the decimal mark with decimal='.' or ',' (--decimal)"
            raise ValueError(
                f"line {line} has {field[:40]!r} where a finite number is due; {remedy}"
            )
        if mark and not self._decimal:
            if mark not in self._first:
                self._first[mark] = f"line {line} has {field!r}"
            if not (grouped and grouped[1] == mark):
                self._certain.add(mark)
        return number
