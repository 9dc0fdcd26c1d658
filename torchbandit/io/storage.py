"""Versioned files of plain data and tensors, written atomically and read without running code."""

import io
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from torchbandit.errors import InputError
from torchbandit.io import migrations, storage

FilePath = str | os.PathLike[str]


@contextmanager
def writing(path: FilePath) -> Iterator[None]:
    """Name `path` and the cause if the system refuses a write, even where a library reports that in its own way."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, OSError):
            cause = cause.__context__
        if not isinstance(cause, OSError):
            raise
        raise InputError(f"cannot write {path}: {cause.strerror or cause}") from None


@contextmanager
def replacing(path: FilePath, private: bool = False) -> Iterator[Path]:
    """A scratch path that takes the place, mode and owner of `path` once it is whole. A crash leaves the old file.

    A new file that is `private` can be read by its owner alone.
    """
    target = Path(path)
    with writing(target), tempfile.TemporaryDirectory(dir=target.parent, prefix=f".{target.name}.") as folder:
        scratch = Path(folder, target.name)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, scratch)
            with suppress(PermissionError, AttributeError):  # root may, and Windows has no owners
                os.chown(scratch, (old := target.stat()).st_uid, old.st_gid)
        elif private:
            scratch.chmod(0o600)
        scratch.replace(target)


def write(path: FilePath, kind: str, version: int, content: dict[str, Any], private: bool = False) -> None:
    """Store `content` as a file of the format `kind`."""
    with replacing(path, private) as scratch, scratch.open("wb") as file:
        torch.save(_labelled(kind, version, content), file)


def as_bytes(kind: str, version: int, content: dict[str, Any]) -> bytes:
    """What `write` would put in a file."""
    torch.save(_labelled(kind, version, content), file := io.BytesIO())
    return file.getvalue()


def read(path: FilePath, kind: str, version: int) -> dict[str, Any]:
    """The content of a file of the format `kind`, on the CPU, and migrated to its newest `version`."""
    return _content(lambda: path, path, kind, version)


def parse(data: bytes, name: str, kind: str, version: int) -> dict[str, Any]:
    """As `read`, for what `as_bytes` gave. Messages call it `name`."""
    return _content(lambda: io.BytesIO(data), name, kind, version)


def _labelled(kind: str, version: int, content: dict[str, Any]) -> dict[str, Any]:
    return {"format": f"torchbandit.{kind}", "version": version, "content": content}


def _content(source: Callable[[], Any], path: FilePath, kind: str, version: int) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(source()) as archive:  # torch.load does not verify the checksums
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        stored = torch.load(source(), map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception as error:  # damage surfaces as a dozen different types
        raise InputError(f"{path} is damaged, or is not a torchbandit {kind} file") from error
    if not isinstance(stored, dict) or stored.get("format") != f"torchbandit.{kind}":
        raise InputError(f"{path} is not a torchbandit {kind} file")
    if stored.get("version") not in range(1, version + 1):
        raise InputError(f"{path} has format version {stored.get('version')}, and this release reads up to {version}")
    return migrations.upgrade(kind, stored["content"], stored["version"])


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make `folder` if need be, and keep other writers out of it. The system ends the claim of a process that dies.

    Claims nest within a thread. One under which nothing is written leaves nothing behind.
    """
    with ExitStack() as undo:
        try:
            for missing in reversed([each for each in (folder, *folder.parents) if not each.exists()]):
                undo.callback(_remove, missing)
            folder.mkdir(parents=True, exist_ok=True)
            lock = FileLock(folder.resolve() / ".lock", blocking=False, is_singleton=True)
            undo.enter_context(lock)
        except Timeout:
            undo.pop_all()
            raise InputError(f"another command is writing {folder}: wait for it, or choose another folder") from None
        except OSError as error:
            raise InputError(f"cannot use {folder} as the output folder: {error.strerror}") from None
        if lock.lock_counter == 1:
            undo.callback(_remove, Path(lock.lock_file))
        yield


def has_files(folder: Path) -> bool:
    """Hidden ones do not count."""
    with storage.writing(folder):
        return any(not entry.name.startswith(".") for entry in folder.iterdir())


def _remove(path: Path) -> None:
    """A file, or a folder if it is empty."""
    with suppress(OSError):
        path.rmdir() if path.is_dir() else path.unlink()
