import pytest


def finishes_alike(results, expected):
    """The same instances, and rewards that differ only as later decisions may."""
    assert results["learner"].tolist() == expected["learner"].tolist()
    assert results["optimum"].tolist() == pytest.approx(expected["optimum"].tolist(), rel=1e-6)
    assert results["reward"].sum() == pytest.approx(expected["reward"].sum(), rel=0.1)
