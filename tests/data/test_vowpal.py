"""Vowpal Wabbit's text and DSJSON, by hand and against its own parser."""

import json

import pytest

from torchbandit.data import ReadOptions, read_log
from torchbandit.data.roles import Reader
from torchbandit.errors import InputError

TEXT = """2:-1.5:0.25 'e1|user age:30 member |time:2 hour:3 late
1:0:0.5 e2|user age:50 age:10

3:2:1e-1 1 2 | cost:4 red red
"""
SEVERAL_LINES = """shared |user age:30
|item news
0:-1:0.75 |item sport

shared |user age:50 member
0:0:0.5 |item sport
|item news

shared |user age:40
|item sport
0:-2:0.25 |item news
"""


def columns(path):
    plays = Reader(None, (), None).read(path, "log", ("arm", "reward"))
    return {name: column.cells.to_pylist() for name, column in plays.columns.items()}


def event(actions, index, context=(), **more):
    label = {"_label_cost": -1, "_label_probability": 0.75, "_label_Action": index + 1, "_labelIndex": index}
    after = {"a": [index + 1, 2 - index], "p": [0.75, 0.25], "o": [{"v": 1}], "VWState": {"m": f"model{index}"}}
    return json.dumps(label | after | {"Version": "1", "c": dict(context) | {"_multi": actions}} | more)


NEWS, SPORT = {"item": {"topic": "news"}}, {"item": {"topic": "sport"}}
EVENTS = [
    event([NEWS, SPORT], 1, {"user": {"age": 30, "_ip": "x"}}, EventId="e1", Timestamp="2026-03-01T10:00:00Z"),
    event([SPORT, NEWS], 0, {"user": [{"city": "Oslo"}], "taste": [1, 2]}, _label_cost=0.5, pdrop=0.75),
]


def test_a_line_for_each_event(save):
    assert columns(save(TEXT)) == {
        "arm": ["2", "1", "3"],
        "reward": [1.5, 0, -2],
        "propensity": [0.25, 0.5, 0.1],
        "id": ["e1", "e2", None],
        "user_age": [30, 60, 0],
        "user_member": [1, 0, 0],
        "time_hour": [6, 0, 0],
        "time_late": [2, 0, 0],
        "feature_cost": [0, 0, 4],
        "red": [0, 0, 2],
    }
    log = read_log(save(TEXT))
    assert log.resources == []
    assert log.encoder.names[1:] == ["feature_cost", "red", "time_hour", "time_late", "user_age", "user_member"]


def test_several_lines_for_each_event(save):
    played = {"arm": ["item_sport", "item_sport", "item_news"], "reward": [1, 0, 2], "propensity": [0.75, 0.5, 0.25]}
    assert columns(save(SEVERAL_LINES)) == played | {"user_age": [30, 50, 40], "user_member": [0, 1, 0]}
    unshared = "\n".join(line for line in SEVERAL_LINES.splitlines() if "shared" not in line)
    assert columns(save(unshared)) == played


def test_dsjson(save):
    path = save("\n".join([*EVENTS, event([NEWS, SPORT], 0, _skipLearn=True), '{"RewardValue": 1, "EventId": "e9"}']))
    found = columns(path)
    assert found.pop("taste")[0] is None
    assert found == {
        "arm": ["item_topic=sport"] * 2,
        "reward": [1, -0.5],
        "propensity": [0.75, 0.75],
        "timestamp": ["2026-03-01T10:00:00Z", None],
        "id": ["e1", None],
        "user_age": [30, 0],
        "user_city": [None, "Oslo"],
        "sample_weight": [1, 4],
    }
    log = read_log(path)
    assert log.encoder.columns == ["user_age", "user_city"]
    assert any(note.startswith("2 events left out") for note in log.notes)


@pytest.mark.parametrize(
    ("action", "arms"),
    [
        (lambda name, k: {"_tag": name, "slot": f"s{k}"}, ["x", "y"]),
        (lambda name, k: {"_tag": f"event{k}", "i": {"id": name}, "slot": f"s{k}"}, ["x", "y"]),
        (lambda name, k: {"_tag": f"{name}{k}", "topic": name, "score": k / 7}, ["topic=x", "topic=y"]),
        (lambda name, k: {"size": "xy".index(name) + 2}, ["size=2", "size=3"]),
    ],
)
def test_an_arm_is_the_same_wherever_it_stands(save, action, arms):
    log = read_log(save("\n".join(event([action(n, k) for n in ("xy", "yx")[k % 2]], 0) for k in range(40))))
    assert (log.arms, log.played.tolist()) == (arms, [0, 1] * 20)


def test_a_changing_offer_is_noted(save):
    notes = read_log(save(SEVERAL_LINES + "|item music\n")).notes
    assert any("the events offer different ones" in note for note in notes)


def test_an_event_with_no_label_lacks_an_outcome(save):
    for text in (TEXT + "|user age:20", SEVERAL_LINES + "\nshared |user age:20\n|item news"):
        with pytest.raises(InputError, match="option drop_incomplete"):
            read_log(save(text))
        assert len(read_log(save(text), options=ReadOptions(drop_incomplete=True)).played) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "1:0:0.5 | age:old", "line 5: .*'old'"),
        (TEXT + "1:0 | age:3", "line 5: .*action:cost:probability"),
        (TEXT + "1:0:0.5 age:3", "line 5: .*action:cost:probability"),
        (TEXT + "1:0:0.5 2:1:0.5 | age:3", "line 5: .*has a label already"),
        (SEVERAL_LINES + "0:1:0.5 |item music", "line 12: .*has a label already"),
        (SEVERAL_LINES + "shared |user age:3\n|item music", "line 12: .*blank line"),
        (event([NEWS, SPORT], 2), "line 1: .*action 2 from 0, and _multi has 2"),
        (event([NEWS, SPORT], 0, {"_slots": [{}]}), "line 1: .*_slots"),
        (event([NEWS, SPORT], 0, _label_cost="low"), "line 1: .*'low'"),
        (event([NEWS, NEWS], 0), "give each a tag or an id"),
        ("\n".join(event([{"size": k}, {"size": k + 0.5}], 0) for k in range(40)), "give each a tag or an id"),
    ],
    ids=range(11),
)
def test_a_bad_event_is_refused_with_its_line(save, text, message):
    with pytest.raises(InputError, match=message):
        read_log(save(text))


def test_a_table_with_pipes_and_times_is_no_such_log(save):
    assert read_log(save("time|arm|reward\n12:30:01|x|1\n12:30:10|y|0\n1:02:00|y|0")).arms == ["x", "y"]


def test_text_agrees_with_vowpal_wabbit(save):
    vw = pytest.importorskip("vowpalwabbit")
    workspace, found = vw.Workspace("--cb 3 --noconstant", quiet=True), columns(save(TEXT))
    for row, line in enumerate(filter(None, TEXT.splitlines())):
        example = workspace.parse(line)
        label = example.get_label(vw.LabelType.CONTEXTUAL_BANDIT).costs[0]
        ours = int(found["arm"][row]), -found["reward"][row], found["propensity"][row]
        assert (label.action, label.cost, label.probability) == pytest.approx(ours)
        assert example.get_tag() == (found["id"][row] or "")
        weights = {}
        for key, weight in example.iter_features():
            weights[key] = weights.get(key, 0) + weight
        assert sorted(weights.values()) == sorted(cells[row] for cells in list(found.values())[4:] if cells[row])
        workspace.finish_example(example)


def test_dsjson_agrees_with_vowpal_wabbit(save):
    vw = pytest.importorskip("vowpalwabbit")
    workspace, found = vw.Workspace("--cb_explore_adf --dsjson", quiet=True), columns(save("\n".join(EVENTS)))
    for row, line in enumerate(EVENTS):
        _, *actions = workspace.parse(line)
        labels = [action.get_label(vw.LabelType.CONTEXTUAL_BANDIT).costs for action in actions]
        ((place, (label,)),) = [(place, costs) for place, costs in enumerate(labels) if costs]
        assert found["arm"][row] == "item_topic=" + json.loads(line)["c"]["_multi"][place]["item"]["topic"]
        assert (-label.cost, label.probability) == (found["reward"][row], found["propensity"][row])
