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


def captured(gpu, step):
    graph = gpu.CUDAGraph()
    graph.capture_begin()
    try:
        return graph, step()
    finally:
        graph.capture_end()


def test_a_graph_computes_nothing_until_it_is_replayed_and_keeps_its_numbers_and_addresses():
    with stand_in() as gpu:
        total = first = torch.ones(2, device=gpu.device)
        amount = 3
        graph, doubled = captured(gpu, lambda: 2 * total.add_(torch.full_like(total, amount)[:1]))
        assert total.tolist() == [1, 1] and doubled.isnan().all()
        amount, total = 100, torch.zeros(2, device=gpu.device)
        gpu.kernels.clear()
        graph.replay(), graph.replay()
        assert (gpu.kernels, gpu.captured) == ({"graph": 2}, {"full_like": 1, "add_": 1, "mul": 1})
        assert (first.tolist(), doubled.tolist(), total.tolist()) == ([7, 7], [14, 14], [0, 0])
        del first
        with pytest.raises(RuntimeError, match="freed"):
            graph.replay()


@pytest.mark.parametrize(
    "step",
    [
        lambda there: there.sum().item(),
        lambda there: bool(there.any()),
        lambda there: there.cpu(),
        lambda there: there.new_tensor([1.0]),
        lambda there: there.copy_(torch.eye(2)),
        lambda there: there[[1, 0]],
        lambda there: there[there > 0],
        lambda there: there.nonzero(),
        lambda there: there.equal(there + 1),
        lambda there: torch.linalg.eigh(there),
        lambda there: torch.linalg.inv(there),
        lambda there: torch.linalg.cholesky(there),
        lambda there: torch.lazy.synchronize(),
    ],
)
def test_a_capture_refuses_what_cuda_refuses(step):
    with stand_in() as gpu:
        step(there := torch.eye(2, device=gpu.device))
        with pytest.raises(RuntimeError, match="capture"):
            captured(gpu, lambda: step(there))
        captured(gpu, lambda: torch.linalg.inv_ex(there).inverse[there.argmax(0)])
