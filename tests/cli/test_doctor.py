import re

import pytest
import torch

from torchbandit.cli import main
from torchbandit.environments import Synthetic
from torchbandit.testing import doctor as checkup
from torchbandit.testing.stand_in import stand_in


def doctor(capsys, *flags):
    status = main(["doctor", "--runs=2", "--rounds=2", *flags])
    return status, capsys.readouterr().out


@pytest.fixture
def finds(monkeypatch):
    return lambda device: monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: device)


@pytest.mark.slow
def test_it_passes_a_sound_accelerator(capsys, finds):
    with stand_in(memory=2**31) as gpu:
        finds(gpu.device)
        status, report = doctor(capsys)
    assert status == 0, report
    assert f"torch {torch.__version__}" in report and "a stand-in on the CPU, 2.0 GiB free" in report
    assert re.findall(r"speed, (\S+) +[\d,]+ decisions a second", report) == ["cpu", str(gpu.device)]
    assert all(check in report for check in ("a seeded run", "save and load", "resume", "Every check passed"))


def test_with_no_accelerator_it_reports_the_cpu(capsys, finds):
    finds(None)
    status, report = doctor(capsys)
    assert status == 0 and "none found" in report and report.count("decisions a second") == 1


def test_it_fails_a_device_that_computes_wrongly(capsys, monkeypatch):
    means = Synthetic._means
    monkeypatch.setattr(Synthetic, "_means", lambda *play: means(*play) * (1 if play[-1].is_cpu else 0.9999))
    with stand_in() as gpu:
        status, report = doctor(capsys, f"--device={gpu.device}")
    assert status == 1 and "FAILED: reward differs from the CPU's" in report and "Do not rely" in report


def test_it_notices_a_resume_that_mixes_devices(monkeypatch):
    monkeypatch.setattr("torchbandit.core.stateful._go_home", lambda *_: None)
    with stand_in() as gpu, pytest.raises(RuntimeError, match="same device"):
        checkup.Checkup(gpu.device).resuming()


def test_it_advises_on_a_full_device(capsys):
    with stand_in(memory=100) as gpu:
        status, report = doctor(capsys, f"--device={gpu.device}")
    assert status == 1 and "short of memory" in report


@pytest.mark.parametrize(("build", "advice"), [(None, "has no CUDA"), ("13.0", "driver 580 or later")])
def test_it_advises_on_a_missing_gpu(capsys, monkeypatch, build, advice):
    monkeypatch.setattr(torch.version, "cuda", build)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    status, report = doctor(capsys, "--device=cuda:99")
    assert status == 1 and "FAILED: device 'cuda:99' is not available" in report and advice in report


@pytest.mark.parametrize("flag", ["--device=gpu", "--device=meta", "--runs=0"])
def test_bad_input_is_no_failed_check(capsys, flag):
    assert doctor(capsys, flag) == (2, "")
