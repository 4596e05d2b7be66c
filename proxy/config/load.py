"""Settings from their three sources: flags beat variables, which beat the file."""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from proxy.config import schema
from proxy.config.environment import CONFIG_VARIABLE, Override, overrides_in
from proxy.config.settings import Settings
from proxy.config.text_files import read_lines
from proxy.errors import StartError


def load_settings(
    file: Path | None, environment: Mapping[str, str], flags: Iterable[Override] = ()
) -> Settings:
    """Raises `StartError` naming the source, the key and the nearest valid spelling."""
    if file is None and environment.get(CONFIG_VARIABLE):
        file = Path(environment[CONFIG_VARIABLE])
    layers = [_parse_file(file)] if file else []
    layers += [_parse_override(each) for each in (*overrides_in(environment), *flags)]
    with _blaming(file or "settings"):
        settings: Settings = schema.build(Settings, schema.merge(*layers))
    return settings


@contextmanager
def _blaming(source: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StartError(f"{source}: {error.strerror}") from None
    except ValueError as error:
        raise StartError(f"{source}: {error}") from None


def _parse_file(file: Path) -> Any:
    with _blaming(file):
        return schema.parse(Settings, _read_toml(file), file.absolute().parent)


def _parse_override(override: Override) -> Any:
    section, _, key = override.key.partition(".")
    with _blaming(override.source):
        return schema.parse(Settings, {section: {key: override.value}}, Path.cwd())


def _read_toml(file: Path) -> dict[str, Any]:
    lines = list(read_lines(file))
    try:
        return tomllib.loads("\n".join(lines) + "\n")
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"not valid TOML: {error}{_advice(str(error), lines)}") from None


def _advice(complaint: str, lines: list[str]) -> str:
    """How to mend the faulty line. Its value is left out, as it may be a secret."""
    place = re.search(r"at line ([0-9]+)", complaint)
    line = lines[int(place[1]) - 1] if place and int(place[1]) <= len(lines) else ""
    if "\N{NO-BREAK SPACE}" in line:
        return "; replace the line's no-break spaces with plain ones"
    assignment = re.match(r"\s*([\w.-]+)\s*=\s*[^\s\"'\[{]", line)
    if not assignment or "overwrite" in complaint:
        return ""
    return f'; put the value in plain double quotes: {assignment[1]} = "..."'
