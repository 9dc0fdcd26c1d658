"""A store on a real PostgreSQL server, as servers are really set up."""

import logging
import os
import signal
import sys
import threading
import time
import traceback
from urllib.parse import quote

import pytest

import torchbandit as tb
from tests.live.common import ROW, Clock, pay, play, spender
from tests.live.postgres import PASSWORD, free_port

psycopg = pytest.importorskip("psycopg")


def sql(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


def name_of(url):
    return url.rpartition("/")[2]


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("torchbandit.live.stores.postgres.PATIENCE", 1.0)


def test_a_call_gives_up_on_a_locked_table(postgres, impatient):
    deployment = spender(store=(url := postgres.new_database()))
    with psycopg.connect(url) as maintenance, pytest.raises(tb.StoreError, match="timeout"):
        maintenance.execute("LOCK TABLE torchbandit_events")
        deployment.act(ROW)


def test_a_call_does_not_wait_for_a_backend_that_has_stopped(postgres, monkeypatch):
    pay(deployment := spender(store=(url := postgres.new_database())))
    backends = sql(url, "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND state = 'idle'")
    monkeypatch.setattr("torchbandit.live.stores.postgres.PATIENCE", 2.0)
    for (pid,) in backends:
        os.kill(pid, signal.SIGSTOP)
    try:
        with pytest.raises(tb.StoreError, match="no answer"):
            deployment.act(ROW)
        pay(deployment)
    finally:
        for (pid,) in backends:
            os.kill(pid, signal.SIGCONT)
    assert (deployment.spent["usd"], deployment.reserved["usd"]) == (8, 0)


def test_while_the_server_is_down_calls_fail_and_spend_nothing(postgres, caplog):
    deployment = spender(store=postgres.new_database())
    id = play(deployment)
    postgres.crash()
    try:
        for call in (lambda: deployment.act(ROW), lambda: deployment.observe(id, 1.0)):
            with (
                caplog.at_level(logging.DEBUG),
                pytest.raises(tb.StoreError, match=f"127.0.0.1:{postgres.port}") as caught,
            ):
                call()
            assert PASSWORD not in "".join(traceback.format_exception(caught.value)) + caplog.text
    finally:
        postgres.start()
    assert deployment.observe(id, 1.0, {"usd": 1, "seconds": 1}).complete
    assert (deployment.spent["usd"], deployment.reserved["usd"], play(deployment)) == (1, 0, 1)


def test_a_crash_loses_no_commit_though_the_server_would_put_it_off(postgres):
    url = postgres.new_database()
    sql(url, f"ALTER DATABASE {name_of(url)} SET synchronous_commit = off")
    sql(url, "ALTER SYSTEM SET wal_writer_delay = '10s'"), sql(url, "SELECT pg_reload_conf()")
    deployment = spender(store=url)
    for _ in range(5):
        pay(deployment)
    postgres.crash()
    postgres.start()
    sql(url, "ALTER SYSTEM RESET wal_writer_delay"), sql(url, "SELECT pg_reload_conf()")
    assert tb.Deployment.open(url).spent["usd"] == 20


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_a_database_of_any_encoding_holds_any_text(postgres, encoding):
    url = postgres.new_database(f"ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    pay(spender(store=url), id="\N{SNOWMAN} {schema} ? %s")
    assert spender(store=url).history()["id"].tolist() == ["\N{SNOWMAN} {schema} ? %s"]


def test_workers_behind_a_pool_stay_connected_and_leave_no_setting_behind(pooled, monkeypatch):
    workers = [spender(store=pooled) for _ in range(2)]
    for each in workers:
        pay(each, 1)
    with monkeypatch.context() as patch:
        patch.setattr(psycopg.Connection, "connect", lambda **_: pytest.fail("it has connected again"))
        for each in workers * 15:
            pay(each, 1)
    assert workers[0].spent["usd"] == 32
    assert sql(pooled, "SELECT current_setting('lock_timeout'), count(*) FROM pg_prepared_statements") == [("0", 0)]


def test_each_schema_has_a_ledger_of_its_own(postgres):
    pay(public := spender(store=(url := postgres.new_database())))
    sql(url, 'CREATE SCHEMA "Staging%"')
    staging = spender(store=url + "?options=" + quote('-csearch_path="Staging%",public'))
    pay(staging, 1)
    assert (public.spent["usd"], staging.spent["usd"]) == (4, 1)
    with pytest.raises(tb.StoreError, match="no schema on its search_path exists"):
        spender(store=url + "?options=" + quote("-csearch_path=absent"))


@pytest.mark.parametrize("options", ["-csearch_path=own", "-c+search_path%3Down"])
def test_a_schema_may_be_picked_as_people_write_it(postgres, options):
    sql(url := postgres.new_database(), "CREATE SCHEMA own")
    pay(spender(store=f"{url}?options={options}"))
    assert sql(url, "SELECT count(*) FROM own.torchbandit_events") == [(3,)]


def test_a_schema_that_is_later_named_after_the_role_does_not_hide_its_ledger(postgres):
    pay(spender(store=(url := postgres.new_database())))
    sql(url, "CREATE SCHEMA router")
    assert spender(store=url).spent["usd"] == 4


def test_threads_that_wait_behind_a_failing_call_fail_with_it(tmp_path):
    calls, release, errors = [], threading.Event(), []

    def clock():
        if threading.current_thread() is not threading.main_thread():
            calls.append(release.wait(60))
            raise tb.StoreError("no answer")
        return 0.0

    def request():
        with pytest.raises(tb.StoreError, match="no answer") as caught:
            deployment.act(ROW)
        errors.append(caught.value)

    deployment, threads = spender(store=tmp_path / "router.db", clock=clock), []
    for _ in range(4):
        threads.append(threading.Thread(target=request))
        threads[-1].start()
    while not all(sys._current_frames()[each.ident].f_code.co_name in ("wait", "__enter__") for each in threads):
        time.sleep(0.01)
    time.sleep(0.05)
    release.set()
    for thread in threads:
        thread.join()
    assert (len(calls), len(errors), play(deployment)) == (1, 4, 0)


def test_a_url_may_list_several_hosts(postgres):
    url, dead = postgres.new_database(), f"127.0.0.1:{free_port()}"
    pay(spender(store=url.replace("@", f"@{dead},")))
    assert spender(store=url).spent["usd"] == 4
    sql(url, f"ALTER DATABASE {name_of(url)} SET default_transaction_read_only = on")  # as a standby is
    with pytest.raises(tb.StoreError, match=f"@{dead},127.0.0.1:{postgres.port}/.*read-only"):
        spender(store=url.replace("@", f"@{dead},"))


def test_the_servers_clock_decides_unless_one_is_given(postgres, monkeypatch):
    url, now = postgres.new_database(), time.time()
    monkeypatch.setattr(time, "time", lambda: now + 40 * 86_400)
    pay(deployment := spender(store=url, period="day"))
    pay(spender(store=url, period="day", clock=Clock("2100-01-01T00:00Z")))
    first, second = deployment.history()["timestamp"]
    assert (first.timestamp(), second.year) == (pytest.approx(now, abs=3600), 2100)


@pytest.mark.parametrize(
    "address",
    [
        "postgresql://router:{secret}@127.0.0.1:{port}/router",
        "postgresql://router@127.0.0.1:{port}/router?password={secret}",
        "postgresql://router:a@{secret}@127.0.0.1:{port}/router",
        "postgresql://router:{secret}@127.0.0.1:port/router",
        "postgresql:/router:{secret}@127.0.0.1/router",
        "mysql://router:{secret}@127.0.0.1/router",
        "postgresql//router:{secret}@127.0.0.1/router",
        "my-user:{secret}@127.0.0.1/router",
        "postgresql://router@127.0.0.1:{port}/router&password={secret}",
        "postgresql://router:a@{secret}?a=b@127.0.0.1/router",
        "postgresql://127.0.0.1:{port}/router?password=a@{secret}",
        "sqlite://router:{secret}@/router.db",
        "postgresql://router:a/{secret}@127.0.0.1:{port}/router",
        "postgresql://router:{secret}/router",
        "postgresql://router:%{secret}@127.0.0.1:{port},127.0.0.1:{port}/router",
        "postgresql://127.0.0.1:{port}/router?pasword={secret}",
        "host=127.0.0.1 password={secret}",
    ],
)
def test_no_message_shows_a_password(address):
    with pytest.raises((tb.InputError, tb.StoreError)) as caught:
        spender(store=address.format(secret=PASSWORD, port=free_port()))
    assert PASSWORD not in "".join(traceback.format_exception(caught.value))


def test_a_wrong_password_is_named_as_the_cause(postgres):
    with pytest.raises(tb.StoreError, match="password authentication failed") as caught:
        spender(store=postgres.new_database().replace(PASSWORD, PASSWORD * 2))
    assert PASSWORD not in "".join(traceback.format_exception(caught.value))
