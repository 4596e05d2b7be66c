"""`warmget serve`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from proxy.config.environment import Override
from proxy.config.load import load_settings
from proxy.config.settings import Settings
from proxy.logs import set_up_logging

_SETTINGS_BY_FLAG = {
    "origin": "origin.url",
    "cache_dir": "cache.dir",
    "cache_size": "cache.size",
    "listen": "server.listen",
    "workers": "server.workers",
    "allow_anonymous": "server.allow_anonymous",
    "log_level": "log.level",
    "log_format": "log.format",
    "access_log": "log.access",
}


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
        str | None, Option(metavar="LEVEL", help="debug, info, warning or error. [default: info]")
    ] = None,
    log_format: Annotated[
        str | None, Option(metavar="FORMAT", help="text or json. [default: text]")
    ] = None,
    access_log: Annotated[bool, Option("--access-log", help="Log each request.")] = False,
) -> None:
    """Run the caching proxy.

    Flags beat WARMGET_* variables (WARMGET_ORIGIN, WARMGET_CACHE_DIR and so on), which beat the
    file. The origin's credentials come from the standard AWS chain. With WARMGET_ACCESS_KEY and
    WARMGET_SECRET_KEY, or keys in the file, clients must sign their requests.
    """
    settings = settings_from(context.params)
    set_up_logging(settings.log)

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
