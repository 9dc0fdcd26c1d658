"""What a heading says of a column that is no feature: an id, a time, a propensity or a cost."""

import re

from torchbandit.data.column import column_name
from torchbandit.data.units import is_currency, seconds_in, words_of

_THINGS = "item|user|customer|session|request|row|record"
_DRAWN = "action|arm|label|logging|logged|behaviou?r|policy|selection|assignment|treatment|treat|treated"
_CHANCE = "prob|proba|probability|propensity(_score)?"
PROPENSITY = rf"(({_DRAWN})_)*({_CHANCE})|({_CHANCE}|p)(_of)?_({_DRAWN})|(.*_)?pscore"
ID = rf"(.*_)?(id|uuid|guid)|({_THINGS})(id|_no|_number|_key)?|index|idx|key|#|unnamed:?_\d+(\.\d+)?"
PERIOD = r"round|date|year|quarter|month|week|day|period|wave|batch|phase"
TIME = rf"({PERIOD})(_?(id|key|no|num|number|index))?|f?yr|fyear|(.*_)?(date|datetime|timestamp|ts|dt|ds)"
PERHAPS_TIME = rf"(.*_)?({PERIOD}|hour|time|at|t|step)(_id)?"  # or a duration, or a count

_COST = {"cost", "costs", "kosten", "coût", "coûts", "coste", "costo", "custo", "expense", "expenses"}
_SPENDING = {"spend", "spent", "spending"}  # with any other word, as in past_spend, they describe a customer
_MONEY = {"usd", "eur", "gbp", "dollars", "euros"}
_FILLERS = {"total", "actual", "in", "per", "amount"}
_OFTEN_OUTCOMES = r"price|fees?|charged?|paid|billed|latency|duration|elapsed|runtime|tokens|spend|spent|revenue|profit"
_RATIO = (
    r"\b(per|avg|average|mean|median|rate|ratio|share|pct|percent)\b|%|/(?! ?(m?s|(seconds|minutes|hours|tokens))$)"
)
_PER_RESULT = r"\b(e?cp[acelmv]|roas|(spend|spent|price) (per|/) (click|conv|conversion|result|lead|install))\b"
_NO_PLAY = (
    "click|conv|result|lead|install|acqui|action|purchase|order|sale|view|engage|mille|thousand|[0-9]"
    "|token|second|minute|hour|day|unit"
)


def is_cost(name: str) -> bool:
    """Whether one of our names is a resource's. A bare `cost` is one too."""
    return name.partition("_")[0] == "cost"


def is_ratio(heading: str) -> bool:
    """Whether it is a rate or an average of a cost, which cannot be summed. In Cost/USD the slash gives a unit."""
    parts = ([word for word in words_of(part) if not is_currency(word)] for part in heading.split("/"))
    text = " / ".join(" ".join(words) for words in parts if words)
    return bool(re.search(_PER_RESULT, text) or (_COST.intersection(text.split()) and re.search(_RATIO, text)))


def is_per_play(heading: str) -> bool:
    """Whether it is a ratio like cost_per_call, which is the cost itself where a row is one call."""
    words = [word for word in words_of(heading.replace("/", " per ")) if not is_currency(word)]
    return is_ratio(heading) and re.fullmatch(rf"costs? per (?!{_NO_PLAY})\w+", " ".join(words)) is not None


def our_name(heading: str) -> str | None:
    """`cost` or `cost_*`, if the heading names a cost and at most its unit: total_cost, Cost/USD or usd_cost."""
    if is_ratio(heading) and not is_per_play(heading):
        return None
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
    is_spending = (bool(plain) and plain <= _SPENDING) or heading.casefold() in _MONEY
    return is_spending or not _COST.isdisjoint(words) or is_ratio(heading)


def may_be_an_outcome(heading: str) -> bool:
    return any(re.fullmatch(_OFTEN_OUTCOMES, word) for word in words_of(heading))
