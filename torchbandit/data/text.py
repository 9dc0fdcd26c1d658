"""Bytes to UTF-8 with plain line ends, however the file was saved."""

import codecs
import re

from torchbandit.errors import InputError

_MARKS = {  # UTF-32's marks start with UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def as_utf8(name: str, data: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """The text, and a note if its encoding had to be guessed."""
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    codec = marked or encoding or _guess_encoding(data)
    if codec != "utf-8" or not data.isascii():
        try:
            data = data.decode(codec).removeprefix("\ufeff").encode()
        except UnicodeError as error:
            line = data[: getattr(error, "start", 0)].decode("latin-1").count("\n") + 1
            raise InputError(
                f"{name}, line {line}: this is not {codec} text; save it as UTF-8 or set the option encoding"
            ) from None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:  # padding from fixed-width exports
        data = data.replace(b"\0", b"")
    guessed = codec == "cp1252" and not encoding
    return data, [f"{name}: not UTF-8, so read as Windows-1252"] if guessed else []


def _guess_encoding(data: bytes) -> str:
    head = data[:200]
    for codec, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4:
            return codec
    if data.isascii():
        return "utf-8"
    # Windows-1252 decodes nearly anything, so it is chosen only for text that looks Western:
    # next to nothing in it is valid UTF-8, and its accents stand among plain letters.
    valid = data.decode(errors="ignore")
    valid_bytes, plain_bytes = len(valid.encode()), len(valid.encode("ascii", errors="ignore"))
    mostly_invalid = len(data) - valid_bytes > valid_bytes - plain_bytes
    return "cp1252" if mostly_invalid and not re.search(rb"[\x80-\xff]{4}", data) else "utf-8"
