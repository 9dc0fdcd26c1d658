"""The web example, under a real server."""

import runpy
import socket
import subprocess
import sys
from pathlib import Path
from urllib.error import HTTPError

import pytest

from tests.live.common import charts

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.slow
def test_two_workers_serve_from_one_store(tmp_path, capsys, monkeypatch):
    pytest.importorskip("gunicorn")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    example = runpy.run_path(str(EXAMPLES / "web_router.py"))
    with socket.create_server(("127.0.0.1", 0)) as listener:  # requests queue here until a worker is up
        url, fd = f"http://127.0.0.1:{listener.getsockname()[1]}", listener.fileno()
        options = ["--workers=2", "--preload", f"--bind=fd://{fd}", f"--chdir={EXAMPLES}"]
        command = [sys.executable, "-m", "gunicorn", *options, f"web_router:create({str(tmp_path)!r})"]
        server = subprocess.Popen(command, pass_fds=[fd])
    try:
        example["send_traffic"](url, prompts=40, pause=0)
        assert (
            len({example["call"](f"{url}/decisions/again", {"tokens": 9, "difficulty": 0})["why"] for _ in range(8)})
            == 1
        )
        with pytest.raises(HTTPError, match="400"):
            example["call"](f"{url}/decisions/unheard-of/outcome", {"reward": 1})
    finally:
        server.terminate()
        server.wait()
    assert "'reserved': {'usd': 0.0}" in capsys.readouterr().out
    assert list(charts(tmp_path)["plays/pending"]) == [10, 20, 30, 40]
