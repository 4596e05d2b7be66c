"""Checking what the server asks of this machine: its address, certificate and descriptors."""

import errno
import resource
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial

from proxy.cli.doctor.disk import is_in_use
from proxy.cli.doctor.finding import Finding, failure, fine, refusal, warning
from proxy.config.settings import Address, LimitSettings, Settings
from proxy.errors import StartError
from proxy.server.http.limits import fit_to_descriptors
from proxy.server.http.listener import listening, monitor_listener
from proxy.server.http.tls import tls_context
from proxy.server.tuning import raise_file_limit

# Below this, one data loader's connections are more than a worker can take.
_FEWEST_DESCRIPTORS = 512


def check_listener(settings: Settings) -> Iterator[Finding]:
    yield _check_address(settings, settings.server.listen, "--listen", partial(listening, settings))
    if address := settings.server.monitor_listen:
        bind = partial(monitor_listener, address)
        yield _check_address(settings, address, "server.monitor_listen", bind)
    if settings.server.allow_anonymous and not settings.keys:
        text = "whoever can connect may use the origin's credentials"
        yield warning(text, "set WARMGET_ACCESS_KEY and WARMGET_SECRET_KEY, or fence the network")
    try:
        if tls_context(settings.server):
            yield fine("the certificate and its key belong together")
    except StartError as error:
        yield refusal(error, "point server.tls_cert and server.tls_key at readable PEM files")


def _check_address(
    settings: Settings,
    address: Address,
    name: str,
    bind: Callable[[], AbstractContextManager[object]],
) -> Finding:
    where = "{}:{}".format(*address)
    try:
        with bind():
            return fine(f"{where} is free")
    except StartError as error:
        if getattr(error.__cause__, "errno", None) != errno.EADDRINUSE:
            return refusal(error, f"give {name} an address of this machine, and a port over 1023")
        remedy = f"stop what listens there, or give {name} another port"
        if is_in_use(settings.cache.dir):
            text = f"{where} is taken, presumably by the server that is using the cache"
            return warning(text, f"to start another, {remedy}")
        return refusal(error, remedy)


def check_descriptors(limits: LimitSettings) -> Finding:
    raise_file_limit()  # as the server does, so only the hard limit counts
    descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    fitted = fit_to_descriptors(limits)
    text = (
        f"{descriptors:,} open files allow a worker {fitted.connections:,} connections "
        f"and {fitted.origin_requests:,} origin requests"
    )
    if fitted == limits:
        return fine(text)
    remedy = "raise the hard limit: ulimit -Hn, LimitNOFILE in systemd, --ulimit nofile in Docker"
    return (failure if descriptors < _FEWEST_DESCRIPTORS else warning)(text, remedy)
