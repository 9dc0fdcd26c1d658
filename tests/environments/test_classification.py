import numpy as np
import pandas as pd
import pytest
import torch

import torchbandit as tb
from torchbandit.environments import Classification

FEATURES, LABELS = np.arange(12.0).reshape(6, 2), ["b", "a", "c", "a", "a", "b"]


def test_it_keeps_the_contract():
    tb.testing.check_environment(Classification(np.tile(FEATURES, (10, 1)), LABELS * 10))


def test_each_row_comes_once_and_its_own_class_earns_1():
    world = Classification(FEATURES, LABELS).start(3)
    contexts = world.contexts(0, 6)[0][:, :, 0]
    rows = (contexts[..., 0] / 2).long()
    assert rows.sort().values.tolist() == [list(range(6))] * 3 != rows.tolist()
    rewards = world.outcomes(0, torch.zeros(3, 6).long(), contexts)[0][..., 0]
    assert rewards.tolist() == [[LABELS[row] == "a" for row in order] for order in rows.tolist()]
    assert (world.arm_names, world.optimum().value.tolist(), world.problem.resources) == (["a", "b", "c"], [6] * 3, 0)


def test_a_file_is_read_as_its_frame_is(tmp_path):
    frame = pd.DataFrame({"cost": [3, 1, 2, 9, 4, 4], "colour": list("rgrgrg"), "Kind": LABELS})
    frame.to_csv(tmp_path / "rows.csv", index=False, sep=";")
    read, given = Classification.from_file(tmp_path / "rows.csv", "Kind"), Classification(frame.iloc[:, :2], LABELS)
    assert torch.equal(read.features, given.features)
    assert (read.classes.tolist(), read.arm_names) == ([1, 0, 2, 0, 0, 1], ["a", "b", "c"])
    with pytest.raises(tb.InputError, match=r"rows\.csv has no column .label.* with the option label"):
        Classification.from_file(tmp_path / "rows.csv")


@pytest.mark.parametrize(
    ("features", "labels", "complaint"),
    [
        (FEATURES, LABELS[:5], r"labels must have shape \[rows=6\]"),
        (FEATURES, [*LABELS[:5], None], "no class for row 5"),
        (FEATURES, np.arange(6) / 2, "whole numbers or names, got 0.5"),
        (FEATURES[:, 0], LABELS, "features must have shape"),
        (FEATURES * [1, np.nan], LABELS, r"got nan at \[0, 1\]"),
    ],
)
def test_bad_data_is_refused(features, labels, complaint):
    with pytest.raises(tb.InputError, match=complaint):
        Classification(features, labels)
