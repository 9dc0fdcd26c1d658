"""The peak memory of a run off the CPU, beside the estimate that sizes a wave.

It measures on the stand-in device, so it needs no GPU. Run as `python -m benchmarks.waves`.
"""

from benchmarks.markdown import heading, row
from torchbandit.experiments.planning.cells import plan
from torchbandit.experiments.planning.config import load
from torchbandit.simulation import simulate
from torchbandit.testing.stand_in import stand_in

RUNS = 4  # they share what a part allocates in chunks of a fixed size
HORIZON = 20_000  # blocks reach their full length, and buffers overflow
CASES = [  # an estimator or the default's, arms and features
    (None, 100, 5),
    (None, 10, 64),
    (None, 100, 64),
    (None, 1500, 8),
    ("Logistic", 20, 10),
    ("ShrunkToCluster", 10, 64),
]


def peak_and_estimate(estimator: str | None, arms: int, features: int) -> tuple[float, float]:
    """In bytes a run."""
    environment = {"arms": arms, "features": features, "horizon": HORIZON}
    learner = {"estimator": estimator} if estimator else {}
    cell = plan(load({"environment": environment, "learners": {"one": learner}}))[0]
    with stand_in() as gpu:
        simulate(cell.start(range(RUNS), 0, gpu.device), cell.environment)
    return gpu.peak / RUNS, cell.footprint.peak_bytes(gpu.device)


if __name__ == "__main__":
    heading(f"A wave of {RUNS} runs", "learner", "arms", "features", "peak, MB a run", "estimate")
    for estimator, arms, features in CASES:
        sizes = (f"{size / 1e6:.1f}" for size in peak_and_estimate(estimator, arms, features))
        row(f"with `{estimator}`" if estimator else "default", f"{arms:,}", features, *sizes)
