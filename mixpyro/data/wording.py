"""Counts and lists of names, as messages and summaries spell them."""

from collections.abc import Iterable, Mapping, Sequence

_MOST_NAMES = 8
_LONGEST_QUOTE = 60


def counted(count: float, noun: str) -> str:
    """Return a count with its noun, in the plural where needed.

    >>> counted(1, "row"), counted(2500, "row")
    ('1 row', '2,500 rows')
    """
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """Format a share as a percentage, without rounding to 0% or up to 100%.

    >>> percent(0.356), percent(0.002), percent(0.998)
    ('36%', 'under 1%', 'over 99%')
    """
    return "under 1%" if share < 0.01 else "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def quoted(value: object) -> str:
    """Quote a name or a cell, cut short and with control characters made visible."""
    return repr(_shortened(str(value), _LONGEST_QUOTE))


def listed(names: Iterable[object], most: int = _MOST_NAMES) -> str:
    """Quote the names and join them as in a sentence, showing at most ``most`` items.

    >>> listed(["a", "b", "c"])
    "'a', 'b' and 'c'"
    """
    words = [quoted(name) for name in names]
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1:,} more"]
    return joined(words)


def joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def by_reason(reasons: Mapping[str, str]) -> dict[str, list[str]]:
    """Group names by what is to be said of them."""
    groups: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        groups.setdefault(reason, []).append(name)
    return groups


def columns_are(
    names: Iterable[object], singular: str = "is", plural: str = "are", most: int = _MOST_NAMES
) -> str:
    """Return the subject and the verb of a sentence about these columns.

    >>> columns_are(["a"]), columns_are(["a", "b"], "has", "have")
    ("Column 'a' is", "Columns 'a' and 'b' have")
    """
    names = list(names)
    noun, verb = ("Column", singular) if len(names) == 1 else ("Columns", plural)
    return f"{noun} {listed(names, most)} {verb}"


def printable(name: str, most: int = _LONGEST_QUOTE) -> str:
    r"""Return a name on one line, cut short, and with nothing that a terminal would act on.

    >>> printable("length\n(mm)")
    'length (mm)'
    """
    return _shortened("".join(letter if letter.isprintable() else " " for letter in name), most)


def _shortened(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 3] + "..."
