"""Writes a report's figures and its page."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from torchbandit.errors import InputError
from torchbandit.report import page, style
from torchbandit.state import storage


@contextmanager
def styled() -> Iterator[None]:
    """Figures are drawn and written within it."""
    with matplotlib.rc_context(style.SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's tables still show such a name
        yield


def figure(drawn: Figure, folder: Path, name: str, caption: str, suffix: str = "") -> str:
    """Write a figure's PNG and PDF, and give its block of the page."""
    path = folder / "figures" / f"{name}{suffix}.png"
    try:
        path.parent.mkdir(exist_ok=True)
        drawn.savefig(path, bbox_inches="tight", pad_inches=0.04)
        drawn.set_layout_engine("none")  # the PDF reuses the layout, which is most of the work
        drawn.savefig(path.with_suffix(".pdf"), bbox_inches="tight", pad_inches=0.04, metadata={"CreationDate": None})
    except OSError as error:
        raise InputError(f"cannot write {error.filename or path}: {error.strerror}") from None
    return page.figure(path.read_bytes(), name, caption)


def write_page(folder: Path, blocks: Sequence[str]) -> Path:
    with storage.replacing(folder / "report.html") as scratch:
        scratch.write_text(page.document(folder.resolve().name, blocks), encoding="utf-8", errors="replace")
    return folder / "report.html"
