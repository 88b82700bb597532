"""The spellings of numbers and of missing values."""

import re

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n/d", "nan", "-nan", "#n/a", "#na", "<na>", "\\n", "null", "none"}
    | {"nil", "missing", ".", "..", "?", "*", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}"}
)
# This stands for a formula with no stored result, and is spelled as a spreadsheet's errors are.
UNCALCULATED = "#UNCALCULATED!"

# Only characters that plainly stand for an ASCII one are replaced. Unicode normalisation would read
# 10² as 102.
PLAIN_CHARACTERS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{THIN SPACE}": " ",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        "\N{ZERO WIDTH SPACE}": None,
        "\N{ZERO WIDTH NO-BREAK SPACE}": None,
    }
)

UNITS = "$€£¥₹%"
UNIT_WORD = (
    r"°[cfk]?|[kcdmµμn]?(?:m|g|l|s|v|w|hz|pa|mol)[23²³]?(?:/\w+)?"
    r"|(?:sec|min|hr|hour|day|year|yr|inch|ft|lb)\w*"
)
UNIT = f" ?[{UNITS}] ?"
# Accounts write negatives as (5) or 5-. Both ``re`` and Arrow take this pattern and replacement.
_SIGN = f"( ?[{UNITS}]? ?)"
NEGATIVE = rf"^{_SIGN}\( ?([^()]*[^() ]) ?\){_SIGN}$|^([^-]*[0-9%]) ?-{_SIGN}$", r"-\1\2\3\4\5"
# Without a space, one letter is more often part of a name, as in 4G.
WITH_UNIT = re.compile(rf"(?i)[-+\d.,' ]*\d(?: |(?=..))({UNIT_WORD})")
# Laboratories write a value beyond an instrument's floor or ceiling as <0.5 or >100.
BEYOND = "[<≤]=? ?", "[>≥]=? ?"
ANY_BEYOND = f"^(?:{'|'.join(BEYOND)})"
INFINITY = "[+-]?(?:inf|infinity|∞)"


def _number(mark: str, group: str) -> str:
    """Return a pattern for a number in lower-case text, which both ``re`` and Arrow accept."""
    thousands = "|".join(f"[1-9][0-9]{{0,2}}(?:{sign}[0-9]{{3}})+" for sign in (group, " ", "'"))
    lakhs = f"[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    whole = f"(?:[0-9]+|{thousands}|{lakhs})"
    return f"[+-]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:e[+-]?[0-9]+)?"


# These are the patterns of a number under each decimal mark.
NUMBER = {".": _number("[.]", ","), ",": _number(",", "[.]")}
PRICE = f"-?(?:{UNIT})?(?:{'|'.join(NUMBER.values())})(?:{UNIT})?"
_ANY_NUMBER = re.compile("|".join([*NUMBER.values(), INFINITY]))


def plain(cell: str) -> str:
    return cell.translate(PLAIN_CHARACTERS).strip().lower()


def is_number(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    return (
        _ANY_NUMBER.fullmatch(re.sub(UNIT, "", re.sub(*NEGATIVE, plain(cell)), count=1)) is not None
    )
