"""`warmget serve`."""

import logging
import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from proxy.config.environment import Override
from proxy.config.load import load_settings

# Below `warning`, these write out request headers and credentials.
_INDISCREET_LOGGERS = ("aiobotocore", "botocore", "urllib3")


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def serve(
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
    flags = [
        Override("--origin", "origin.url", origin),
        Override("--cache-dir", "cache.dir", cache_dir),
        Override("--cache-size", "cache.size", cache_size),
        Override("--listen", "server.listen", listen),
        Override("--workers", "server.workers", workers),
        Override("--allow-anonymous", "server.allow_anonymous", allow_anonymous or None),
    ]
    settings = load_settings(config, os.environ, [each for each in flags if each.value is not None])
    _set_up_logging(log_level)

    from proxy.server import run

    run.serve(settings)


def _set_up_logging(level: LogLevel) -> None:
    logging.basicConfig(
        level=level.name, format="%(asctime)s %(levelname)s %(message)s", datefmt="%F %T"
    )
    for name in _INDISCREET_LOGGERS:
        logging.getLogger(name).setLevel(max(logging.WARNING, logging.getLogger().level))
