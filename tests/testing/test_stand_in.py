"""The stand-in device is as strict as a GPU, and counts what it says it does."""

import pytest
import torch

from torchbandit.testing.stand_in import stand_in


@pytest.mark.parametrize(
    "mix",
    [
        lambda there, here: there + here,
        lambda there, here: torch.cat([here, there]),
        lambda there, here: torch.add(there, 1, out=here),
        lambda there, here: here.sum().add_(there.sum()),
        lambda there, here: here[there],
        lambda there, here: there.gather(0, here),
        lambda there, here: there.index_put_((there,), here),
    ],
)
def test_it_refuses_operands_on_the_cpu(mix):
    with stand_in() as gpu, pytest.raises(RuntimeError, match="cpu"):
        mix(torch.arange(3, device=gpu.device), torch.arange(3))


def test_it_takes_what_a_gpu_takes():
    with stand_in() as gpu:
        there, here = torch.tensor([1, 2, 3], device=gpu.device), torch.tensor([2, 0])
        assert not there.is_cpu and there.cpu().is_cpu and here.to(there).device == gpu.device
        assert (there[here] * torch.tensor(2)).tolist() == [6, 2]
        there[:2].copy_(here)
        assert there.unsqueeze_(0).tolist() == [[2, 0, 3]] and there.shape == (1, 3)
        with pytest.raises(TypeError, match="numpy"):
            there.numpy()


def test_it_counts_its_own_operations_and_memory():
    with stand_in(memory=2000) as gpu:
        torch.ones(1000).sum()
        doubled = (torch.ones(100, dtype=torch.float64, device=gpu.device) * 2).view(10, 10).mT.add_(1)
        assert (gpu.kernels, gpu.views) == ({"ones": 1, "mul": 1, "add_": 1}, {"view": 1, "transpose": 1})
        assert (gpu.allocated, gpu.peak, gpu.mem_get_info()) == (800, 1600, (1200, 2000))
        with pytest.raises(torch.OutOfMemoryError):
            doubled.repeat(2, 1)


def test_it_leaves_nothing_behind():
    def trained(device):
        weight = torch.nn.Parameter(torch.ones(2, device=device))
        optimizer = torch.optim.Adam([weight], lr=0.5)
        weight.square().sum().backward()
        optimizer.step()
        return weight.tolist()

    accelerator = torch.accelerator.current_accelerator()
    with stand_in() as gpu:
        there, left = trained(gpu.device), torch.ones(1, device=gpu.device)
    assert there == trained("cpu") == pytest.approx([0.5, 0.5])
    assert torch.accelerator.current_accelerator() == accelerator and not hasattr(torch, gpu.device.type)
    with pytest.raises(RuntimeError, match="outside"):
        left + 1
