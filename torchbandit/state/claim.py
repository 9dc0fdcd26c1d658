"""One writer at a time in an output folder."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from torchbandit.errors import InputError
from torchbandit.state import storage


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
