"""Write a file so that it appears whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def file_kind(path: Path, kinds: Collection[str]) -> str:
    """Return the extension among `kinds` that the name ends in, ignoring letter case."""
    for kind in kinds:
        if path.name.lower().endswith(kind):
            return kind
    raise ValueError(f"{path} is of a kind that cannot be used here; use {' '.join(kinds)}")


def check_output(path: Path, *inputs: Path) -> None:
    """Refuse, before any work is done, a path that cannot or must not be written."""
    if path.is_dir():
        raise ValueError(f"the output {path} is a folder; name a file inside it")
    if path.exists() and not path.is_file():
        raise ValueError(f"the output {path} is a device or a pipe; name a file")
    if not path.parent.is_dir():
        raise ValueError(f"the output's folder {path.parent} does not exist; create it first")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"the output {path} is also an input; choose another name")
    probe = temporary_beside(path)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(f"cannot write {path} ({error.strerror}); choose another folder") from None


def temporary_beside(path: Path) -> Path:
    return path.resolve().with_name(f".partial-{secrets.token_hex(4)}{path.suffix}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block succeeds."""
    temporary = temporary_beside(path)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        put_in_place(temporary, path)
    except Exception as error:
        if not (number := _lack_of_room(error)):
            raise
        reason = f"{os.strerror(number)}; free some space, or choose another folder"
        raise OSError(number, reason, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def _lack_of_room(error: BaseException | None) -> int | None:
    """Return the error number if a lack of disk space caused the error.

    The whole chain is searched, since PyTorch and matplotlib raise errors of their own while they
    handle it.
    """
    while error is not None:
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            return error.errno
        error = error.__context__
    return None


def put_in_place(temporary: Path, path: Path) -> None:
    if path.exists():
        shutil.copymode(path, temporary)
    temporary.replace(path.resolve())
