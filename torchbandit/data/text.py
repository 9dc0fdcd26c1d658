"""Bytes to UTF-8 with plain line ends, however the file was saved."""

import re

import chardet

from torchbandit.errors import InputError

# Given more code pages to choose from, a detector takes a short Western file for Cyrillic or Japanese.
_CANDIDATES = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# Windows-1252 decodes nearly anything. These are another script's words, or UTF-8 with a damaged byte.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{4}|[\xc0-\xff](?<![A-Za-z].)[\xc0-\xff]{2}(?![A-Za-z\xc0-\xff])|[\xc2\xc3][\xa0-\xbf]|\xe2[\x80\x82]"
)


def as_utf8(name: str, data: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """The text, and a note if its code page is a guess. A byte-order mark overrules `encoding`."""
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_CANDIDATES, compat_names=False)
    codec = (encoding if found["confidence"] < 1 else None) or found["encoding"] or "utf-8"
    guessed = codec == "cp1252" and not encoding and not data.isascii()
    if guessed and _NOT_WESTERN.search(data):
        codec = "utf-8"
    try:
        data = data.decode(codec).replace("\ufeff", "").encode()
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        why = f"{name}, line {line}: this is not {codec} text; save it as UTF-8 or set the option encoding"
        foreign = f"{name} is {found['mime_type']}, not text; save it as CSV or Parquet, or set the option encoding"
        raise InputError(why if found["encoding"] or encoding else foreign) from None
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").replace(b"\0", b"")  # NUL pads fixed-width exports
    return data, [f"{name}: not UTF-8, so read as Windows-1252; if that is wrong, set the option encoding"] * guessed
