"""What a heading says of a column that may be a cost. As a feature, a cost would give the outcome away."""

import re

from torchbandit.data.column import column_name
from torchbandit.data.units import is_currency, seconds_in, words_of

_COST = {"cost", "costs", "kosten", "coût", "coûts", "coste", "costo", "custo", "expense", "expenses"}
_SPENDING = {"spend", "spent", "spending"}  # with any other word, as in past_spend, they describe a customer
_MONEY = {"usd", "eur", "gbp", "dollars", "euros"}
_FILLERS = {"total", "actual", "in", "per", "amount"}
_OFTEN_OUTCOMES = r"price|fees?|charged?|paid|billed|latency|duration|elapsed|runtime|tokens|spend|spent|revenue|profit"


def is_cost(name: str) -> bool:
    """Whether one of our names is a resource's. A bare `cost` is one too."""
    return name.partition("_")[0] == "cost"


def our_name(heading: str) -> str | None:
    """`cost` or `cost_*`, if the heading names a cost and at most its unit: total_cost, Cost/USD or usd_cost."""
    if is_cost(name := column_name(heading)):
        return name
    words = [word for word in words_of(heading) if word not in _FILLERS]
    unit = [word for word in words if word not in _COST]
    if len(unit) != len(words) - 1 or len(unit) > 1:
        return None
    if unit and not (words[0] in _COST or is_currency(unit[0]) or seconds_in(unit[0])):
        return None
    return "_".join(["cost", *unit])


def names_a_cost(heading: str) -> bool:
    """Whether it is some cost, such as api_cost, though perhaps not one that the budget is for."""
    if column_name(heading).startswith("feature_"):  # as a deployment's history marks one
        return False
    words = set(words_of(heading)) - _FILLERS
    plain = {word for word in words if not is_currency(word)}
    return not _COST.isdisjoint(words) or (bool(plain) and plain <= _SPENDING) or heading.casefold() in _MONEY


def may_be_an_outcome(heading: str) -> bool:
    return any(re.fullmatch(_OFTEN_OUTCOMES, word) for word in words_of(heading))
