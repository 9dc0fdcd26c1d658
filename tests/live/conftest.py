import os

import pytest

from tests.live import postgres as own


@pytest.fixture(scope="session")
def postgres():
    if own.programs() is None:
        stop = pytest.fail if os.environ.get("REQUIRE_POSTGRESQL") else pytest.skip
        stop("needs PostgreSQL's server programs, initdb and pg_ctl: see docs/serving.md")
    server = own.Server()
    yield server
    server.remove()


@pytest.fixture(params=["sqlite", "postgresql"])
def store(request, tmp_path):
    """The address of an empty one."""
    return tmp_path / "router.db" if request.param == "sqlite" else request.getfixturevalue("postgres").new_database()
