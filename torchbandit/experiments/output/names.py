"""Names of files and folders, made from users' text."""

import re
import sys
from collections.abc import Iterable

_MOST_BYTES = 120


def file_names(texts: Iterable[str]) -> list[str]:
    """A name for each text that stays in its folder, and differs from the others even where case does not count."""
    names: dict[str, str] = {}
    encoding, half = sys.getfilesystemencoding(), _MOST_BYTES // 2
    for index, text in enumerate(texts):
        data = text.encode(encoding, "replace")
        if len(data) > _MOST_BYTES:  # a cell's name ends with its learner, so the middle goes
            data = data[:half] + b"..." + data[-half:]
        name = re.sub(r"[^\w=.,() -]+", "_", data.decode(encoding, "ignore")).strip(". ") or "_"
        while name.casefold() in names:
            name = f"{name}-{index}"
        names[name.casefold()] = name
    return list(names.values())
