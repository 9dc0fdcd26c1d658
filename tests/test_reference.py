"""The API reference is that of today's docstrings, and their examples run."""

import doctest
import pkgutil
from importlib import import_module

import pandas as pd
import pytest
import torch

import torchbandit as tb
from tools import reference

MODULES = [found.name for found in pkgutil.walk_packages(tb.__path__, "torchbandit.") if "__main__" not in found.name]
EXAMPLES = [found for name in MODULES for found in doctest.DocTestFinder().find(import_module(name)) if found.examples]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_prints_what_it_shows(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = {"pd": pd, "tb": tb, "torch": torch}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        assert doctest.DocTestRunner().run(example).failed == 0


def test_the_page_is_current():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page(), "run `make reference`"


def test_every_example_on_the_page_is_among_those_run():
    assert 0 < reference.page().count("```pycon") <= len(EXAMPLES)
