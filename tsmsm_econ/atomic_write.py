"""Atomic replacement of a file. Every file that the package writes goes through `write_atomic`."""

import os
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO


def write_atomic(
    path: str | os.PathLike[str],
    write: Callable[[BinaryIO], object],
    verify: Callable[[Path], object] | None = None,
) -> None:
    """Call `write` on a temporary file, call `verify` on its path, and rename it `path`.

    After any exception, an existing file is unchanged. A symbolic link is followed.
    """
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save {target.name}: there is no directory {target.parent}."
        )
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot save over {target}: it is read-only, or is not a file.")
    temporary_path = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        temporary_path.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        with temporary_path.open("wb") as stream:
            if target.exists():
                _copy_permissions(target, temporary_path)
            write(stream)
            stream.flush()
            os.fsync(stream.fileno())
        if verify is not None:
            verify(temporary_path)
        temporary_path.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        with suppress(OSError):
            temporary_path.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy the owner, group, mode and access control lists from `old` to `new`."""
    old_stat = old.stat()
    if hasattr(os, "chown"):
        for owner, group in ((-1, old_stat.st_gid), (old_stat.st_uid, -1)):
            with suppress(OSError):  # Only root may change a file's owner.
                os.chown(new, owner, group)
    with suppress(OSError):  # Some file systems have no modes. On failure the mode stays 0o600.
        shutil.copystat(old, new)
        if new.stat().st_gid != old_stat.st_gid:
            new.chmod(old_stat.st_mode & 0o707)
