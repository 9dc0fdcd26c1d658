import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from torchbandit.report import style, sweeps, trends

THEME = style.Theme(style.looks(["a", "b (x.y=1)", "b (x.y=2)", "b (x.y=3)"], "a"))


def results(keys, points):
    """Two runs of the learner `a`, whose mean regret is 2 √horizon."""
    rows = pd.DataFrame(points, columns=[f"environment.{key}" for key in keys])
    rows = rows.assign(learner="a", setting=[str(point) for point in points])
    root = np.sqrt(rows["environment.horizon"])
    return pd.concat([rows.assign(run=run, regret=factor * root) for run, factor in enumerate((1.9, 2.1))])


def test_a_grid_gets_an_axis_for_each_number_and_a_panel_for_the_rest():
    grid = itertools.product([1600, 100, 400], [0.1, 0.2, 0.3], [True, False])
    horizon, noise = sweeps.find(results(["horizon", "noise", "flag"], list(grid)))
    assert (horizon.is_logarithmic, noise.is_logarithmic) == (True, False)
    panels = trends.trend(horizon, THEME, "regret").axes
    assert [panel.get_title() for panel in panels[:2]] == ["noise=0.1, flag=True", "noise=0.1, flag=False"]
    assert len(panels) == 6
    for panel in panels:
        assert (panel.get_xscale(), panel.get_yscale()) == ("log", "log")
        np.testing.assert_allclose(panel.lines[0].get_xydata(), [[100, 20], [400, 40], [1600, 80]])
        assert [text.get_text() for text in panel.texts] == ["slope", "0.50"]


def test_the_unchanged_setting_lies_on_every_axis_that_has_a_number_for_it():
    points = [(100, 5, "None"), (400, 5, "None"), (100, 9, "None"), (100, 5, 0.1), (100, 5, 0.2)]
    found = sweeps.find(results(["horizon", "arms", "separation"], points))
    assert [sweep.places.tolist() for sweep in found] == [[100, 400], [5, 9], [0.1, 0.2]]
    assert [len(rows) for sweep in found for rows in sweep.facets.values()] == [4, 4, 4]


def test_a_learners_key_joins_its_variants_and_the_others_are_levels():
    frame = pd.DataFrame({"learner": list(THEME.looks)[1:], "setting": "", "run": 0, "regret": [5.0, 3, 1, 2]})
    (sweep,) = sweeps.find(frame.assign(**{"learners.b.x.y": [np.nan, 1, 2, 3]}))
    figure = trends.trend(sweep, THEME, "regret")
    level, line = figure.axes[0].lines
    assert (list(level.get_ydata()), line.get_xydata().tolist()) == ([5, 5], [[1, 3], [2, 1], [3, 2]])
    assert [text.get_text() for text in figure.legends[0].texts] == ["a", "b"]


def test_the_slope_and_its_jackknife_interval():
    places, values = [10, 30, 200], np.random.default_rng(0).uniform(1, 2, (3, 5)) * [[1], [2], [9]]
    slope, *without = (
        stats.linregress(np.log(places), np.log(np.delete(values, run, 1).mean(1))).slope for run in ([], *range(5))
    )
    error = np.sqrt(4 / 5 * np.sum((without - np.mean(without)) ** 2))
    assert sweeps.slope(pd.DataFrame(values, places)) == pytest.approx((slope, stats.t.ppf(0.975, 4) * error))


def test_regret_below_zero_is_neither_hidden_nor_given_a_slope():
    frame = results(["horizon"], [(100,), (400,)])
    found = sweeps.find(frame.assign(regret=frame["regret"] - 30))
    (panel,) = trends.trend(found[0], THEME, "regret").axes
    assert panel.get_ylim()[0] < -10 and not panel.texts and sweeps.slopes(found).empty
