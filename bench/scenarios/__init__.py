"""One module a scenario. Each has `CASES`, which maps a name to a `Case`, and is found unaided."""

import importlib
import pkgutil
from collections.abc import Callable, Iterable

from bench.figures import Figure
from bench.rounds import Plan

Case = Callable[[Plan], Iterable[Figure]]


def all_cases() -> dict[str, Case]:
    """Every case, by the name `scenario:case`."""
    return {
        f"{module.name}:{name}": case
        for module in pkgutil.iter_modules(__path__)
        for name, case in importlib.import_module(f"{__name__}.{module.name}").CASES.items()
    }
