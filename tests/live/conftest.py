import os

import pytest

from tests.live import postgres as own


def need(found, what):
    if not found:
        (pytest.fail if os.environ.get("REQUIRE_POSTGRESQL") else pytest.skip)(f"needs {what}: see docs/serving.md")


@pytest.fixture
def pooled(postgres):
    """The URL of an empty database behind a pool."""
    need(own.pgbouncer(), "PgBouncer")
    with postgres.pooled(postgres.new_database()) as url:
        yield url


@pytest.fixture(scope="session")
def postgres():
    need(own.programs(), "PostgreSQL's server programs, initdb and pg_ctl")
    server = own.Server()
    yield server
    server.remove()


@pytest.fixture(params=["sqlite", "postgresql"])
def store(request, tmp_path):
    """The address of an empty one."""
    return tmp_path / "router.db" if request.param == "sqlite" else request.getfixturevalue("postgres").new_database()
