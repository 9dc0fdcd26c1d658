"""Each compiled loop gives what its torch function does, on every call that some learners make."""

import pytest
import torch

import torchbandit as tb
from torchbandit import kernels
from torchbandit.environments import Synthetic
from torchbandit.kernels import Kernel
from torchbandit.kernels.backend import threads as sharing

OURS = [kernel for kernel in Kernel.every if kernel.loop.__module__.startswith("torchbandit.")]


def as_list(results):
    return [] if results is None else list(results) if isinstance(results, tuple) else [results]


@pytest.fixture
def compared(monkeypatch):
    """The kernels whose loops have run, each time beside the torch function."""
    used, find_runner = set(), Kernel._runner

    def checking(kernel, key, tensors):
        runner = find_runner(kernel, key, tensors)
        if runner == kernel._by_torch:
            return runner

        def run_both(tensors, numbers):
            copies = [None if each is None else each.clone() for each in tensors]
            got = runner(tensors, numbers)
            with kernels.disabled():
                wanted = kernel.reference(*copies, *numbers)
            single = any(each is not None and each.dtype == torch.float32 for each in tensors)
            for ours, theirs in zip([*as_list(got), *tensors], [*as_list(wanted), *copies], strict=True):
                if isinstance(theirs, torch.Tensor) and theirs.is_floating_point() and theirs.numel():
                    error = (2e-4 if single else 1e-7) * theirs.nan_to_num(0, 0, 0).abs().max().item()
                    torch.testing.assert_close(
                        ours, theirs, rtol=0, atol=error, msg=lambda text: f"{kernel.loop}: {text}"
                    )
                else:
                    torch.testing.assert_close(ours, theirs, rtol=0, atol=0, msg=lambda text: f"{kernel.loop}: {text}")
            used.add(kernel)
            return got

        kernel.runners[key] = run_both
        return run_both

    def forget():
        for kernel in Kernel.every:
            kernel.runners.clear()

    monkeypatch.setattr(Kernel, "_runner", checking)
    forget()
    yield used
    forget()


def play(learner, environment, shared=False, rough=False):
    """With `rough`, arms are masked, bounds come with the call, and rewards come after costs."""
    random, late = torch.Generator().manual_seed(0), None
    for turn, rounds in enumerate([8, 1, 40, 3, 1, 70, 1, 2]):
        contexts = environment.contexts(learner.round, rounds)[0]
        contexts = contexts[:, :, :1] if shared else contexts
        sizes = learner.runs, rounds, learner.problem.arms
        available = torch.rand(sizes, generator=random) < 0.7 if rough else None
        own = rough and turn % 2 and learner.problem.resources
        bounds = 1 + torch.rand(*sizes, 1, generator=random) if own else None
        decision = learner.act(contexts, available, max_consumption=bounds)
        assert (decision.propensities > 0).all()
        outcomes = environment.outcomes(decision.round, decision.arms, decision.contexts)[0]
        if not rough or not learner.problem.resources:
            learner.observe(decision, outcomes[..., 0], outcomes[..., 1:])
            continue
        learner.observe(decision, consumption=outcomes[..., 1:])
        if late:
            learner.observe(*late)
        late = decision, outcomes[..., 0]


def default(environment, **parts):
    return tb.Learner(environment.problem, environment.stream.runs, estimator=tb.estimators.Hierarchical(24), **parts)


def paper(environment):
    return tb.paper_learner(environment.problem, 2, runs=environment.stream.runs, subset_size=2, forced_plays=4)


def test_every_kernel_is_compared(compared):
    assert all(kernel.loop.__module__.startswith("torchbandit.kernels.") for kernel in OURS)
    for build in (default, paper):
        environment = Synthetic(5, 2, 3, 2, horizon=200, budget_rate=0.15).start(2)
        play(build(environment), environment)
    assert [kernel.loop for kernel in OURS if kernel not in compared] == []


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("arms", "features", "resources", "options"),
    [
        (1, 1, 0, {}),
        (33, 17, 1, {"rough": True}),  # one past a tile and one past the lanes
        (9, 8, 9, {"shared": True}),
        (3, 40, 0, {"rough": True}),  # cut to principal components
    ],
)
def test_the_default_across_the_widths_of_lanes(compared, dtype, arms, features, resources, options):
    environment = Synthetic(arms, 1, features, resources, horizon=200, dtype=dtype).start(2)
    play(default(environment), environment, **options)
    assert len(compared) > 15


@pytest.mark.parametrize("shared", [False, True])
def test_a_linear_posterior_across_the_widths_of_lanes(compared, shared):
    environment = Synthetic(35, 2, 17, 1, horizon=200, dtype="float64").start(3)
    play(paper(environment), environment, shared)
    assert {"tiles_loop", "projected_loop", "add_one_loop"} <= {kernel.loop.__name__ for kernel in compared}


def test_prices_where_no_round_may_be_skipped(compared):
    environment = Synthetic(4, 2, 2, 2, horizon=200, budget_rate=0.3, dtype="float64").start(2)
    play(default(environment, explorer=tb.explorers.LightStart(no_op=False)), environment, rough=True)
    assert "bisect_loop" in {kernel.loop.__name__ for kernel in compared}


def test_two_threads_decide_as_one_does(monkeypatch):
    def rewards(threads):
        torch.set_num_threads(threads)
        environment = Synthetic(40, 2, 6, horizon=400).start(5)
        return tb.simulate(tb.Learner(environment.problem, 5), environment, block=100).reward

    pieces, share = [], sharing.share
    monkeypatch.setattr(sharing, "share", lambda *arguments: pieces.append(share(*arguments)))
    try:
        torch.testing.assert_close(rewards(2), rewards(1))
    finally:
        torch.set_num_threads(1)
    assert pieces
