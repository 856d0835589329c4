"""Detect the encoding of a text file, and decode it."""

import codecs
import io
import re
from pathlib import Path

import numpy as np

from torchsmooth._io import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Almost any bytes decode as Windows-1252. UTF-8 sequences or long runs of accented letters show
# that a file has another encoding.
_NOT_WESTERN = re.compile(rb"[\xc3-\xc5][\x80-\xbf]|[\xe2-\xef][\x80-\xbf]{2}|[\x80-\xff]{4}")
_GROWTH = 8  # bytes of memory per byte of a table with short fields


def open_text(path: Path, encoding: str | None, notes: list[str]) -> io.TextIOWrapper:
    """Check the whole file against its encoding and the limits, then open it."""
    chosen = encoding or _marked_encoding(path)
    line = _first_bad_line(path, chosen)
    if line and not encoding and chosen == "utf-8-sig" and _is_western(path):
        chosen = "cp1252"
        line = 0
        notes.append("the text is not UTF-8, and was read as Windows-1252")
    if line:
        raise ValueError(
            f"line {line} is not valid {chosen.removesuffix('-sig')} text; "
            "save the file as UTF-8, or name its encoding with encoding= (--encoding)"
        )
    return io.TextIOWrapper(limits.open_bytes(path), chosen, newline="")


def encoding_to_write(path: Path, encoding: str) -> tuple[str, str]:
    """Return the codec and byte-order mark that reproduce a file that was read in `encoding`."""
    with limits.open_bytes(path) as file:
        start = file.read(4)
    name = codecs.lookup(encoding).name
    if name in ("utf-16", "utf-32"):
        return name + ("-le" if start.startswith(codecs.BOM_UTF16_LE) else "-be"), "\ufeff"
    if name == "utf-8-sig":
        return "utf-8", "\ufeff" if start.startswith(codecs.BOM_UTF8) else ""
    return name, ""


def _is_western(path: Path) -> bool:
    unlikely = any(map(_NOT_WESTERN.search, limits.chunks(path, _GROWTH)))
    return not unlikely and not _first_bad_line(path, "cp1252")


def _marked_encoding(path: Path) -> str:
    with limits.open_bytes(path) as file:
        start = file.read(4096)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 8 > 4 * min(even, odd):  # ASCII in UTF-16 with no mark
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def _line_ends(text: str) -> int:
    """Count the newlines, several times as fast as `str.count` does."""
    codes = np.frombuffer(text.encode(errors="replace"), np.uint8)
    return int(np.count_nonzero(codes == ord("\n")))


def _first_bad_line(path: Path, encoding: str) -> int:
    """Return the number of the first line that cannot be decoded, or 0 if there is none."""
    try:
        decoder = codecs.getincrementaldecoder(encoding)()
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is unknown; try 'utf-8' or 'cp1252'") from None
    line = 1
    run = 0
    try:
        for chunk in limits.chunks(path, _GROWTH):
            text = decoder.decode(chunk)
            if (zero := text.find("\0")) >= 0:
                line += text.count("\n", 0, zero)
                raise ValueError(f"line {line} holds a zero byte, so this is not a text file")
            end = max(text.rfind("\n"), text.rfind("\r"))
            run = run + len(text) if end < 0 else len(text) - end
            if run > limits.LONGEST_LINE:
                raise ValueError(
                    f"line {line} has over {run:,} characters where {limits.LONGEST_LINE:,} is "
                    "the limit; write one cell per line"
                )
            line += _line_ends(text)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        return line + error.object.count(b"\n", 0, error.start)
    return 0
