import pytest

from torchbandit.live.choice import Option, of_no_op, of_play, plain

SMALL, LARGE = Option("small", 0.62, {"usd": 7.89e-05}, 0.5, 0.55), Option("large", 0.9, {"usd": 0.0123}, 0.3, 0.4)


@pytest.mark.parametrize(
    ("number", "text"), [(7.89e-05, "0.000079"), (1570.4, "1,570"), (-0.256, "-0.26"), (-1e-12, "0"), (3.0, "3")]
)
def test_a_number_has_no_exponent(number, text):
    assert plain(number) == text


def test_a_cheaper_arm_says_what_was_given_up():
    assert of_play("r-1", SMALL, [LARGE], informed=True) == (
        "Decision r-1 goes to small, which should earn about 0.62 for 0.000079 usd; "
        "large would earn about 0.9 for 0.012 usd, but the budget buys more on other requests."
    )


def test_an_arm_that_looks_worse_is_called_a_trial():
    assert "as a trial: small looks better" in of_play(1, LARGE._replace(score=0.6), [SMALL], informed=True)
    assert "as a random trial in place of small" in of_play(1, LARGE, [SMALL], informed=True)


def test_a_no_op_that_saves_the_budget_says_so():
    assert "large would earn about 0.9 for 0.012 usd, but the budget is saved" in of_no_op(1, "unprofitable", [LARGE])
    assert "no arm is expected to earn" in of_no_op(1, "unprofitable", [LARGE._replace(reward=-1)])
