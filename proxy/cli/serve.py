"""`warmget serve`."""

import logging
import os
from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from proxy.config.environment import Override
from proxy.config.load import load_settings
from proxy.config.settings import Settings

# Below `warning`, these write out request headers and credentials.
_INDISCREET_LOGGERS = ("aiobotocore", "botocore", "urllib3")
_SETTINGS_BY_FLAG = {
    "origin": "origin.url",
    "cache_dir": "cache.dir",
    "cache_size": "cache.size",
    "listen": "server.listen",
    "workers": "server.workers",
    "allow_anonymous": "server.allow_anonymous",
}


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def serve(
    context: Context,
    config: Annotated[Path | None, Option(metavar="FILE", help="A TOML file of settings.")] = None,
    origin: Annotated[
        str | None, Option(metavar="URL", help="The S3 endpoint to cache. [default: AWS S3]")
    ] = None,
    cache_dir: Annotated[
        str | None,
        Option(metavar="DIR", help="Where the cache is kept. [default: ~/.cache/warmget]"),
    ] = None,
    cache_size: Annotated[
        str | None, Option(metavar="SIZE", help="The most disk to use. [default: 100GiB]")
    ] = None,
    listen: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Port 0 picks a free one. [default: 127.0.0.1:8080]"),
    ] = None,
    workers: Annotated[
        str | None, Option(metavar="N", help="How many processes serve. [default: 1]")
    ] = None,
    allow_anonymous: Annotated[
        bool,
        Option(
            "--allow-anonymous",
            help="Listen beyond loopback with no keys, lending the origin's credentials to all.",
        ),
    ] = False,
    log_level: Annotated[
        LogLevel, Option(envvar="WARMGET_LOG_LEVEL", case_sensitive=False, help="What to log.")
    ] = LogLevel.INFO,
) -> None:
    """Run the caching proxy.

    Flags beat WARMGET_* variables (WARMGET_ORIGIN, WARMGET_CACHE_DIR and so on), which beat the
    file. The origin's credentials come from the standard AWS chain. With WARMGET_ACCESS_KEY and
    WARMGET_SECRET_KEY, or keys in the file, clients must sign their requests.
    """
    settings = settings_from(context.params)
    _set_up_logging(log_level)

    from proxy.server import run

    run.serve(settings)


def settings_from(flags: Mapping[str, Any]) -> Settings:
    """Given the values of the parameters of `serve`, by name. Raises `StartError`."""
    overrides = [
        Override(f"--{name.replace('_', '-')}", key, flags[name])
        for name, key in _SETTINGS_BY_FLAG.items()
        if flags[name] not in (None, False)
    ]
    file = flags["config"]
    return load_settings(None if file is None else Path(file), os.environ, overrides)


def _set_up_logging(level: LogLevel) -> None:
    logging.basicConfig(
        level=level.name, format="%(asctime)s %(levelname)s %(message)s", datefmt="%F %T"
    )
    for name in _INDISCREET_LOGGERS:
        logging.getLogger(name).setLevel(max(logging.WARNING, logging.getLogger().level))
