"""Rows of totals, averages or headings, which would pass for one more arm or round with huge outcomes."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from torchbandit.data.column import Column, as_mask, matches

_TOTALS = (
    r"(grand|sub)[ _-]?totals?|totals?|totaal|totale?s?|totalt|sums?|summe|gesamt\w*|insgesamt|zwischensumme|somme"
    r"|suma|soma|итого|всего|合計|合计|总计|小計|小计|합계|Σ"
)
_MEANS = r"averages?|avg|mean|mittelwert|durchschnitt|moyenne|promedio|среднее|平均"
_EITHER = r"all|overall|summary|combined"
_STATISTICS = {  # by pandas' names for them
    "median": r"median:?",
    "min": r"min(imum)?[.:]?",
    "max": r"max(imum)?[.:]?",
    "count": r"count:?",
    "std": r"(sd|std?\.? ?dev|std)[.:]?",
}
_OF_WHAT = r"( (of |for |over )?(all|(all )?(arms|rounds|rows|models)))?( ?\(.*\))?"
_SCOPES = r"accounts?|konto|compte|cuenta|campaigns?|kampagnen|ad (groups?|sets?)|ads|keywords|report|filtered|search"
_OF_AN_ACCOUNT = rf"({_TOTALS})\W(.*\W)?({_SCOPES})(\W.*)?|({_SCOPES}) totals?"  # more than the rows that are shown
_TOTAL = rf"({_TOTALS})( ?:.*| [-\x{{2013}}\x{{2014}}] .*)?|{_OF_AN_ACCOUNT}"
_BARE_LABEL = rf"[ [:punct:]]*({_TOTAL}|{_MEANS}|{_EITHER}){_OF_WHAT}[ [:punct:]]*"
_ANY_LABEL = "|".join([_BARE_LABEL, rf"(.*\s)?({_TOTALS}|{_MEANS})([\s:].*)?", *_STATISTICS.values()])  # Total for a
_KEYS = ("round", "arm")
_MOST_LABELS = 20  # that are looked into; one is enough to refuse a file
_FEWEST_TERMS = 5  # of a sum that has no label to go by; fewer add up by chance


def refuse_second_headers(columns: Mapping[str, Column]) -> None:
    """A row of units below the header, or the header again where two files were joined."""
    texts = [column for column in columns.values() if column.is_text]
    for key in (columns[name] for name in _KEYS if name in columns):
        if not key.cells[0].is_valid and not any(matches(c.cells[:1], r".*\d.*")[0] for c in texts) and texts:
            key.refuse(np.arange(len(key)) == 0, "is empty; if this is a row of units, remove it")
        if len(texts) == len(columns) > 1 and pc.any(pc.equal(key.cells, key.heading)).as_py():
            again = np.all([as_mask(pc.equal(c.cells, c.heading)) for c in texts if c.heading], 0)
            key.refuse(again, "is in a repeat of the header; remove that row")


def refuse_summaries(columns: Mapping[str, Column], first: Column | None, outcomes: np.ndarray) -> None:
    """Refuses a row that sums up others, by its label and by where it stands or its `outcomes` [rows, n].

    An arm may be called `mean` or `Total`, so a word alone is never enough. The label may be in the round, the arm
    or the `first` column, where people put it whatever the heading.
    """
    keys = {name: columns[name] for name in _KEYS if name in columns}
    places = keys | ({"": first} if first and first not in keys.values() else {})
    checked = {name: c for name, c in places.items() if not c.is_listed(name, c.origin.options.categories)}
    for name, column in checked.items():
        others = [key.distinct[0] for other, key in keys.items() if other != name]
        fix = "remove such rows, or list this column under categories if they are data"
        column.refuse(_labelled(name, column, others, outcomes), f"marks what looks like a row of totals; {fix}")
    for column in checked.values() if checked == places and _closes_with_sums(outcomes) else ():
        if (codes := column.distinct[0])[-1] < 0 or codes[-1] not in codes[:-1]:
            why = "is in a row of totals: its outcomes are the sums of those above; remove that row"
            column.refuse(np.arange(len(codes)) == len(codes) - 1, why)


def _labelled(name: str, column: Column, others: list[np.ndarray], outcomes: np.ndarray) -> np.ndarray:
    """Which rows have a label that is borne out. `name` is empty for a column that is no key."""
    found = np.zeros(len(column), bool)
    if not column.is_text or not matches(column.distinct[1] if name else column.cells, _ANY_LABEL).any():
        return found
    codes, texts = column.distinct
    telling = matches(texts, _ANY_LABEL)
    among_ids = matches(texts, r".{0,30}\d.{0,30}")[~telling].all()
    if not name and not among_ids:  # prose and categories have the other words too
        telling = matches(texts, _TOTAL)
    data = ~np.append(telling, False)[codes]
    if not data.any():
        return found

    opening, closing = data.cumsum() == 0, data[::-1].cumsum()[::-1] == 0
    whole, since_the_last = np.zeros(len(codes)), (~data).cumsum() - ~data
    for code in np.flatnonzero(telling)[:_MOST_LABELS]:
        rows, text = codes == code, texts[code : code + 1]
        once = rows.sum() == 1 or (name != "arm" and any(len(set(key[rows])) == rows.sum() for key in others))
        once = once or matches(text, _OF_AN_ACCOUNT)[0]  # a report by day has one for each
        is_bare = matches(text, _BARE_LABEL)[0]
        if functions := [function for function, words in _STATISTICS.items() if matches(text, words)[0]]:
            placed = once and closing[rows].all() and data.sum() >= _FEWEST_TERMS
            borne_out = placed and _adds_up(outcomes, rows, data, whole, functions)
        else:
            ends = closing | (opening & matches(text, _TOTAL)[0])
            borne_out = (is_bare and once and ends[rows].all()) or any(
                _adds_up(outcomes, rows, data, by, ("sum", "mean")) for by in (whole, since_the_last, *others)
            )
        found |= rows & (borne_out or (name == "round" and among_ids and (is_bare or bool(functions))))
    return found


def _adds_up(outcomes: np.ndarray, rows: np.ndarray, data: np.ndarray, by: np.ndarray, how: Sequence[str]) -> bool:
    """Whether each outcome of `rows` is, but for rounding, a statistic of the `data` rows in its group."""
    outcomes = outcomes[:, ~np.isnan(outcomes[rows]).all(0)]
    if not outcomes.shape[1]:
        return False
    groups, given = pd.DataFrame(outcomes[data]).groupby(by[data]), outcomes[rows]
    found = {function: groups.agg(function).reindex(by[rows]).to_numpy(float) for function in (*how, "min", "max")}
    slack = np.array([_rounding(values) for values in given.T]) + 1e-9 * np.abs(given)
    fits = np.any([(np.abs(given - found[function]) <= slack).all(0) for function in how], 0)
    # A row that repeats its group's least or largest outcomes is a sum or a mean only by accident.
    telling = "sum" not in how or ((given != found["min"]) & (given != found["max"])).any()
    return bool(fits.all() and telling)


def _rounding(values: np.ndarray) -> float:
    """Half a unit in the last decimal place that they have."""
    return next((0.5 / 10**places for places in range(10) if (values.round(places) == values).all()), 0.0)


def _closes_with_sums(outcomes: np.ndarray) -> bool:
    above, last = np.nan_to_num(outcomes[:-1]), outcomes[-1]
    given = ~np.isnan(last)
    enough = (np.count_nonzero(above[:, given], 0) >= _FEWEST_TERMS).any() and last[given].all()
    return bool(enough and np.allclose(last[given], above.sum(0)[given], rtol=1e-4, atol=0))
