"""Patterns for keys: `*` is any text without a slash, and `**` any text at all."""

import re

# `**/` at the start of a name also stands for no folder at all.
_ANY_DEPTH = re.compile(r"((?<![^/])\*{2,}/|\*{2,})")


def is_glob(text: str) -> bool:
    return "*" in text


class Glob:
    """One that ends in a slash takes all that is under the folders that it matches."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.prefix = text.partition("*")[0]
        first, *rest = _ANY_DEPTH.split(f"{text}**" if text.endswith("/") else text)
        pieces = [
            (".*?" if gap.endswith("*") else "(?:.*?/)??", piece)
            for gap, piece in zip(rest[::2], rest[1::2], strict=True)
        ]
        *inner, (gap, last) = [("", first), *pieces]
        # The earliest match of a piece is as good as any, so none is tried twice. Otherwise a
        # pattern with many stars would take exponential time.
        groups = "".join(f"(?>{gap}{_within_names(piece)})" for gap, piece in inner)
        self._pattern = re.compile(groups + gap + _within_names(last, r"\Z"), re.DOTALL)

    def matches(self, key: str) -> bool:
        """A key that starts with the pattern's own text matches too, as it would a prefix."""
        return key.startswith(self.text) or self._pattern.match(key) is not None


def _within_names(piece: str, ending: str = "") -> str:
    *texts, last = map(re.escape, piece.split("*"))
    first, *rest = [*texts, last + ending]
    return first + "".join(f"(?>[^/]*?{text})" for text in rest)
