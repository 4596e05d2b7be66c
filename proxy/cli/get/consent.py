"""No file is overwritten unless the user agrees."""

import sys

from proxy.cli.errors import CommandError
from proxy.cli.get.destinations import Destination
from proxy.cli.progress import Bar
from proxy.logs import printable


class Consent:
    """Asks once, at the first file that is in the way. The answer holds for the rest."""

    def __init__(self, bar: Bar, *, given: bool, many: bool) -> None:
        self._bar = bar
        self._answer: bool | None = given or None
        self._others = ", and any other file that is in the way" if many else ""

    def require(self, destination: Destination) -> None:
        if self._answer or not destination.exists():
            return
        if self._answer is None and sys.stdin and sys.stdin.isatty() and sys.stderr.isatty():
            self._answer = self._ask(f"Overwrite {destination}{self._others}? [y/N] ")
        if not self._answer:
            raise CommandError(f"{destination} exists; give --yes to overwrite it")

    def _ask(self, question: str) -> bool:
        with self._bar.hidden():
            print(printable(question), end="", file=sys.stderr, flush=True)
            return sys.stdin.readline().strip().lower() in ("y", "yes")
