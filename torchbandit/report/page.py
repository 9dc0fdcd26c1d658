"""One HTML page that needs no other file. Every piece of text is escaped here."""

import base64
from collections.abc import Sequence
from html import escape

import pandas as pd

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 3rem; border-bottom: 1px solid #ddd }
.table, pre { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .5rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #e6e6e6 }
th { border-bottom-color: #444; white-space: normal; vertical-align: bottom }
th:first-child, td:first-child { text-align: left; white-space: normal; overflow-wrap: anywhere; min-width: 9rem }
figure { margin: 2.5rem 0 }
img { display: block; max-width: 100%; max-height: 60rem; margin: auto }
figcaption { color: #555; font-size: 14px; margin-top: .5rem }
pre { background: #f6f6f6; padding: 1rem; font-size: 12px }
summary { cursor: pointer; font-weight: 600 }
</style>
"""


def document(title: str, blocks: Sequence[str]) -> str:
    """`blocks` come from the other functions of this module."""
    return f"{_HEAD}<title>{escape(title)}</title>\n<h1>{escape(title)}</h1>\n" + "\n".join(blocks) + "\n</html>\n"


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def table(frame: pd.DataFrame) -> str:
    return f'<div class="table">{frame.to_html(index=False, border=0, escape=True)}</div>'


def figure(png: bytes, name: str, caption: str) -> str:
    image = f'<img alt="{escape(name)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    return f"<figure>{image}<figcaption><b>{escape(name.capitalize())}.</b> {escape(caption)}</figcaption></figure>"


def listing(title: str, text: str) -> str:
    return f"<details><summary>{escape(title)}</summary><pre>{escape(text)}</pre></details>"
