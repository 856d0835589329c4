"""Tell a table's rows of data from the blank rows, comments and footnotes among them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchsmooth._inputs.modes import Array
from torchsmooth._inputs.tables.fields import is_placeholder, is_value
from torchsmooth._io.options import Options
from torchsmooth._io.tables.header import Row, usual_width

_CAPTION = r"(data )?(source|note|footnote)s?\s*:"
# the start of a remark that may hold the delimiter
_OPENING = re.compile(rf"(?i)#( |$)|{_CAPTION}")
_REMARK = re.compile(rf"(?i)([#*†‡¹²³]|\(?\d\) ).*[^\W\d]{{2}}|{_CAPTION}|.*[^\W\d]{{2}}: ")
# A field is prose if it exceeds the longest label by this many words. The margin is larger among
# the rows than below them, since a long name is likelier there.
_SPARE_WORDS_BELOW = 1
_SPARE_WORDS_AMONG = 4


class Body(NamedTuple):
    """What the rows of data look like."""

    first_line: int
    width: int
    label_words: int  # the most words in any row's first field
    is_numbered: bool  # whether every row's first field has a digit

    @classmethod
    def of(cls, first_line: int, sample: Sequence[list[str]]) -> "Body":
        labels = [f[0] for f in sample if any(f[1:]) and not _OPENING.match(f[0])]
        words = max((len(label.split()) for label in labels), default=1)
        is_numbered = bool(labels) and all(map(_has_digit, labels))
        return cls(first_line, usual_width(sample), max(words, 1), is_numbered)

    def rows(self, all_rows: Iterable[Row], options: Options, blanks: list[int]) -> Iterator[Row]:
        """Yield the rows of data, and append the line numbers of blank rows to `blanks`."""
        lone: list[Row] = []  # These have only a first field, and may be the last of the file.
        last_line = step = 0
        for row in all_rows:
            line, fields = row
            if line < self.first_line:
                continue
            if not "".join(fields[1:]).strip():
                if fields and fields[0].strip():
                    lone.append(row)
                elif len(fields) > 1 or self.width == 1:
                    blanks.append(line)
            elif self._is_comment(fields):
                _note(fields, options)
            else:
                if lone:
                    yield from self._labelled(lone, _SPARE_WORDS_AMONG, False, options)
                    last_line = lone[-1][0]
                    lone = []
                step = line - (last_line or line - 1)
                last_line = line
                yield row
        for row in lone:
            is_apart = 0 < step < row[0] - last_line
            is_unlike = not _has_digit(row[1][0]) if self.is_numbered else is_apart
            for kept in self._labelled([row], _SPARE_WORDS_BELOW, is_unlike, options):
                last_line = kept[0]
                yield kept

    def _is_comment(self, fields: list[str]) -> bool:
        if len(fields) != self.width:
            return bool(_OPENING.match(fields[0]))
        return fields[0][-1:] == ":" and bool(_OPENING.match(fields[0])) and not is_value(fields[1])

    def _labelled(
        self, lone: list[Row], spare_words: int, is_unlike: bool, options: Options
    ) -> Iterator[Row]:
        """Yield the single-field rows that hold a label or a value, and skip the remarks."""
        for row in lone:
            text = row[1][0].strip()
            is_prose = len(text.split()) > self.label_words + spare_words
            is_remark = is_unlike or is_prose or _REMARK.match(text)
            if is_remark and not (options.is_value(text) or is_placeholder(text)):
                _note(row[1], options)
            else:
                yield row


def step_numbers(lines: Sequence[int], blank_lines: Sequence[int]) -> Array:
    """Return the position of each row of data, counting the blank rows among them too."""
    blanks_before = np.searchsorted(blank_lines, lines)
    return np.arange(len(lines)) + blanks_before - blanks_before[0]


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def _note(fields: list[str], options: Options) -> None:
    if not any(note.startswith("remarks") for note in options.notes):
        options.notes.append(f"remarks such as {' '.join(fields).strip()[:40]!r} were skipped")
