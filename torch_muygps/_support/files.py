"""Atomic writes."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def naming_when_full(name: str) -> Iterator[None]:
    """Turn a write that fails for lack of room into an ``OSError`` about the file ``name``."""
    try:
        yield
    except Exception as error:
        for cause in (error, error.__context__):  # torch.save hides the cause behind an error of its own.
            if isinstance(cause, OSError) and cause.errno in _NO_ROOM:
                raise OSError(cause.errno, cause.strerror, name) from error
        raise


@contextmanager
def replacing(
    path: str | os.PathLike[str], sidecars: Sequence[str] = (), is_folder: bool = False
) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` only if the block ends without an error.

    Files beside it with the suffixes ``sidecars`` are replaced too, or removed if the draft has none.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {os.fspath(path)}: its folder does not exist.")
    if target.exists() and not (target.is_dir() if is_folder else target.is_file()):
        kind = "folder" if is_folder else "regular file"
        raise OSError(f"Cannot write {os.fspath(path)}: it exists and is not a {kind}.")
    # The suffix stays last, because writers choose their format by it.
    draft = target.with_name(f".{uuid.uuid4().hex}.partial{Path(path).suffix}")
    former = draft.with_suffix(".former")
    try:
        with naming_when_full(os.fspath(path)):
            yield draft
            for part in filter(Path.is_file, draft.rglob("*")) if is_folder else [draft]:
                with part.open("rb+") as written:
                    os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, draft)
                if is_folder:  # No system call replaces a full folder.
                    os.replace(target, former)
            os.replace(draft, target)
            for suffix in sidecars:
                target.with_suffix(suffix).unlink(missing_ok=True)
                if draft.with_suffix(suffix).exists():
                    os.replace(draft.with_suffix(suffix), target.with_suffix(suffix))
    finally:
        if former.exists() and not target.exists():
            os.replace(former, target)
        for part in (draft, former, *map(draft.with_suffix, sidecars)):
            shutil.rmtree(part, ignore_errors=True) if part.is_dir() else part.unlink(missing_ok=True)
