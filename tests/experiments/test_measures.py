import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from torchbandit.errors import InputError
from torchbandit.experiments import compare
from torchbandit.experiments.output.metrics import adjusted_rand_index, clustering_error, describe_clusters


def test_clustering_error_worked_by_hand():
    truth = torch.tensor([[0, 0, 0, 1, 1, 1]]).expand(4, -1)
    labels = torch.tensor([[5, 5, 5, 2, 2, 2], [1, 1, 0, 0, 0, -1], [0, 1, 2, 3, 4, 5], [-1] * 6])
    assert clustering_error(labels, truth).tolist() == pytest.approx([0, 1 / 5, 4 / 6, math.nan], nan_ok=True)
    figures = describe_clusters(labels, None)
    assert figures["unassigned"].tolist() == [0, 1 / 6, 0, 1]
    assert figures["clusters"].tolist() == [2, 2, 6, 0]
    assert figures["cluster_size_2"].tolist() == [3, 2, 1, 0]


def test_clustering_error_is_that_of_the_best_relabelling():
    labels, truth = torch.randint(4, (2, 50, 12), generator=torch.Generator().manual_seed(0))
    tried = [(torch.tensor(order)[labels] != truth).double().mean(1) for order in itertools.permutations(range(4))]
    torch.testing.assert_close(clustering_error(labels, truth), torch.stack(tried).amin(0))


def test_the_adjusted_rand_index_of_the_assigned_arms_worked_by_hand():
    # In the second run 2 pairs are together in both, of 4 in each and 10 in all: (2 - 1.6) / (4 - 1.6).
    truth = torch.tensor([[0, 0, 0, 1, 1, 1]] * 5 + [[0] * 6])
    labels = torch.tensor([[5, 5, 5, 2, 2, 2], [1, 1, 0, 0, 0, -1], [*range(6)], [0] * 6, [-1] * 6, [3] * 6])
    assert adjusted_rand_index(labels, truth).tolist() == pytest.approx([1, 1 / 6, 0, 0, math.nan, 1], nan_ok=True)
    halves = torch.arange(200_000)[None] % 2  # its products of pairs are past 64 bits
    assert describe_clusters(halves, 1 - halves)["adjusted_rand_index"].item() == 1


def results(**values):
    frames = [
        pd.DataFrame({"learner": name, "setting": "", "run": range(len(runs)), "share_of_optimum": runs})
        for name, runs in values.items()
    ]
    return pd.concat(frames, ignore_index=True)


def test_intervals_are_students_and_paired_by_run():
    random = np.random.default_rng(0)
    a = random.random(9)
    b = a + 0.01 + 0.01 * random.random(9)
    row = compare(results(a=a, b=b).sample(frac=1, random_state=0), reference="a").set_index("learner").loc["b"]
    for column, test in {"mean": stats.ttest_1samp(b, 0), "difference": stats.ttest_rel(b, a)}.items():
        ends = row[column] - row[f"{column}_margin"], row[column] + row[f"{column}_margin"]
        assert ends == pytest.approx(tuple(test.confidence_interval(0.95)))


def test_an_ablation_is_paired_with_what_it_changes_unless_a_reference_is_given():
    frame = results(a=[0.5, 0.5], b=[0.25, 0.75], changed=[0.5, 1.0], orphan=[0.0, 0.0])
    frame["ablation_of"] = frame["learner"].map({"changed": "b", "orphan": "failed"})
    table = compare(frame).set_index("learner")
    assert table["reference"].tolist() == ["a", "a", "b", "a"]
    assert table.loc["changed", ["difference", "difference_margin"]].tolist() == [0.25, 0]
    assert set(compare(frame, reference="a")["reference"]) == {"a"}
    with pytest.raises(InputError, match="run 0 of 'a' twice"):
        compare(pd.concat([frame, frame]))


def test_one_run_has_no_interval():
    table = compare(results(a=[0.5], b=[0.75]))
    assert table["difference"].tolist() == [0, 0.25]
    assert table["difference_margin"].isna().all()
    with pytest.raises(InputError, match="reference must be one of a, got 'c'"):
        compare(results(a=[0.5]), reference="c")
