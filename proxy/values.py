"""Values as people write them, in a file, a variable, a flag or a request.

Each parser takes a value that is already typed or is still text, and raises `ValueError` with a
message that shows the value and what would have been understood.
"""

import difflib
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from decimal import Decimal

_TRUE_WORDS = ("true", "yes", "on", "1", "t", "y")
_FALSE_WORDS = ("false", "no", "off", "0", "f", "n")

_NUMBER = r"[0-9]{1,30}(?:\.[0-9]{1,30})?|\.[0-9]{1,30}"
_QUANTITY = re.compile(rf"({_NUMBER})\s*([A-Za-z]*)\s*")
_BYTES_IN = {"B": 1} | {
    f"{prefix}{suffix}": base**power
    for power, prefix in enumerate("KMGTP", start=1)
    for suffix, base in (("iB", 1024), ("B", 1000), ("i", 1024), ("", 1000))
}
_BYTES_IN_ANY_CASE = {unit.lower(): count for unit, count in _BYTES_IN.items()}
_SECONDS_IN = {"ms": 0.001, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


class KeyedError(ValueError):
    """A bad key or value, and the dotted key at which it was found."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key if key.isprintable() else repr(key)}: {problem}")
        self.key = key
        self.problem = problem


@contextmanager
def under(key: str) -> Iterator[None]:
    """Say of any `ValueError` raised inside that it was found under `key`."""
    try:
        yield
    except KeyedError as error:
        raise KeyedError(f"{key}.{error.key}", error.problem) from None
    except ValueError as error:
        raise KeyedError(key, str(error)) from None


def nearest(word: str, choices: Iterable[str]) -> str:
    """The choice spelled most like `word`. A dotted choice is known by its last part too."""
    word = word.lower()

    def likeness(choice: str) -> float:
        spellings = (choice.lower(), choice.lower().rpartition(".")[2])
        return max(difflib.SequenceMatcher(None, word, each).ratio() for each in spellings)

    return max(choices, key=likeness)


def parse_text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{value!r} is not text; put it in quotes")
    if not value.strip() or "\0" in value:
        raise ValueError(f"{value!r} is empty or holds a null character")
    return value.strip()


def parse_flag(value: object) -> bool:
    word = str(value).strip().lower()
    if word in _TRUE_WORDS:
        return True
    if word in _FALSE_WORDS:
        return False
    guess = nearest(word, ("true", "false", "yes", "no"))
    raise ValueError(f"{value!r} is neither true nor false; the nearest is {guess}")


def whole_number(least: int = 0, most: int | None = None) -> Callable[[object], int]:
    """A parser of whole numbers within these bounds."""
    bounds = f"of at least {least}" if most is None else f"from {least} to {most}"

    def parse(value: object) -> int:
        match = re.fullmatch(r"\+?([0-9]{1,30})(?:\.0)?", str(value).strip())
        if not match or not least <= int(match[1]) <= (math.inf if most is None else most):
            raise ValueError(f"{value!r} is not a whole number {bounds}")
        return int(match[1])

    return parse


def parse_size(value: object) -> int:
    """Bytes. `GB` and `G` are powers of 1000, `GiB` and `Gi` of 1024."""
    match = _QUANTITY.fullmatch(str(value).strip())
    if not match:
        raise ValueError(f"{value!r} is not a size such as 500MB or 1.5 GiB")
    number, unit = match[1], match[2] or "B"
    if unit.lower() not in _BYTES_IN_ANY_CASE:
        guess = nearest(unit, (each for each in _BYTES_IN if each.endswith("B")))
        raise ValueError(f"{value!r} has an unknown unit; the nearest is {number}{guess}")
    return int(Decimal(number) * _BYTES_IN_ANY_CASE[unit.lower()])


def parse_duration(value: object) -> float:
    """Seconds, from a bare number of them or from parts such as `1h30m`."""
    if isinstance(value, float) and 0 <= value < math.inf:
        return value
    text = str(value).strip().lower()
    if re.fullmatch(_NUMBER, text):
        return float(text)
    parts = _QUANTITY.findall(text)
    if not parts or _QUANTITY.sub("", text) or not all(unit for _, unit in parts):
        raise ValueError(f"{value!r} is not a duration such as 250ms, 30s, 5m or 1h30m")
    for number, unit in parts:
        if unit not in _SECONDS_IN:
            guess = nearest(unit, _SECONDS_IN)
            raise ValueError(f"{value!r} has an unknown unit; the nearest is {number}{guess}")
    return sum(float(number) * _SECONDS_IN[unit] for number, unit in parts)
