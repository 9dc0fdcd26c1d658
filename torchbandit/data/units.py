"""What people write beside a number, or in its heading: currencies, magnitudes and units of time."""

import re

_CODES = (
    "usd|eur|gbp|jpy|cny|rmb|inr|chf|cad|aud|nzd|hkd|sgd|twd|krw|sek|nok|dkk|pln|czk|huf|ron|try|rub|uah|ils|aed|sar"
    "|zar|ngn|kes|egp|brl|mxn|ars|clp|cop|idr|myr|thb|vnd|pkr"
)
CURRENCY = rf"(?:US|CA?|AU?|NZ|HK|S|R|NT|MX)\$|\p{{Sc}}|\b(?:{_CODES.upper()})"  # for Arrow's regular expressions

_SECONDS = {
    "ns|nanos|nanoseconds?": 1e-9,
    "us|μs|micros|microseconds?": 1e-6,
    "ms|msecs?|millis|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": 86_400.0,
}
_MAGNITUDES = {"[kK]|(?i:thousand)": 3, "M|(?i:mn|mio|million)": 6, "(?i:bn|billion)": 9}
_MAGNITUDES_OF_MONEY = {"m|MM": 6, "[bB]": 9}  # of anything else, these are metres, minutes or bytes

_AMOUNT = r"(\d+(?:\.\d+)?)"
_DURATIONS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        r"(?:(\d+)(?: days?,? |\.))?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)",
        r"()()(\d+):([0-5]\d[.,]\d+)",  # only seconds have a fraction
        rf"P(?=.*\d)(?:{_AMOUNT}D)?(?:T(?:{_AMOUNT}H)?(?:{_AMOUNT}M)?(?:{_AMOUNT}S)?)?",
        rf"(?=[\d.]+ ?[a-z]+ ?\d)(?:{_AMOUNT} ?d ?)?(?:{_AMOUNT} ?h ?)?(?:{_AMOUNT} ?m(?:in)? ?)?(?:{_AMOUNT} ?s)?",
    )
]


def words_of(heading: str) -> list[str]:
    """In lower case: "totalCost.USD" has three. A currency sign or a percent sign is a word too."""
    return re.findall(r"[^\W_]+|[%$€£¥₹]", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())


def is_currency(word: str) -> bool:
    return re.fullmatch(rf"{_CODES}|dollars?|euros?|[$€£¥₹]", word) is not None


def seconds_in(unit: str) -> float | None:
    """None unless it is a unit of time."""
    return next((size for names, size in _SECONDS.items() if re.fullmatch(names, unit.casefold())), None)


def time_unit_of(heading: str) -> float | None:
    """The seconds in the unit that a heading ends with, as cost_ms does and hours_per_day does not."""
    words = words_of(heading)
    return seconds_in(words[-1]) if words and words[-2:-1] != ["per"] else None


def power_of_ten(suffix: str, of_money: bool) -> int:
    """3 for the k in 1.2 k, and 0 for a suffix that is no magnitude."""
    known = _MAGNITUDES | (_MAGNITUDES_OF_MONEY if of_money else {})
    return next((power for names, power in known.items() if re.fullmatch(names, suffix)), 0)


def duration(text: str) -> float | None:
    """The seconds in 0:01:30, 1 day, 2:00:00, PT1M30S or 1m 30s. None for 1:30, which has two readings."""
    for pattern in _DURATIONS:
        if found := pattern.fullmatch(text):
            days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in found.groups())
            return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    return None
