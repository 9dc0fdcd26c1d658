"""A folder that takes no more, and one that another writer holds."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from torchbandit.io.storage import claimed


@contextmanager
def full_at(size):
    """The system refuses to let any file of this process grow past `size` bytes."""
    resource = pytest.importorskip("resource")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@contextmanager
def held_elsewhere(folder):
    with ThreadPoolExecutor(1) as other:
        other.submit((claim := claimed(folder)).__enter__).result()
        try:
            yield
        finally:
            other.submit(claim.__exit__, None, None, None).result()
