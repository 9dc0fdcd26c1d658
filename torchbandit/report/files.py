"""Writes a report's figures and its page."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchbandit.io import storage
from torchbandit.report import page, style


@contextmanager
def styled() -> Iterator[None]:
    """Figures are drawn and written within it."""
    with matplotlib.rc_context(style.SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's tables still show such a name
        yield


def figure(drawn: Figure, folder: Path, kind: str, caption: str, name: str | None = None) -> str:
    """Write a figure's PNG and PDF, called after its kind if they have no `name`, and give its block of the page."""
    path = folder / "figures" / f"{name or kind}.png"
    _lay_out(drawn)
    with storage.writing(path):
        path.parent.mkdir(exist_ok=True)
    with storage.replacing(path) as png, storage.replacing(path.with_suffix(".pdf")) as pdf:
        drawn.savefig(png)
        drawn.savefig(pdf, metadata={"CreationDate": None})
    return page.figure(path.read_bytes(), kind, caption)


def write_page(folder: Path, blocks: Sequence[str]) -> Path:
    write_text(folder / "report.html", page.document(folder.resolve().name, blocks))
    return folder / "report.html"


def write_text(path: Path, text: str) -> None:
    with storage.replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="replace")


def _lay_out(drawn: Figure) -> None:
    """Once for both files. With an engine in place, each `savefig` would lay the figure out and draw it twice."""
    FigureCanvasAgg(drawn)
    if engine := drawn.get_layout_engine():
        engine.execute(drawn)
    drawn.set_layout_engine(None)
