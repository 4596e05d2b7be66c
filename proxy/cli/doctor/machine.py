"""Checking what the server asks of this machine: its address, certificate and descriptors."""

import errno
import resource
from collections.abc import Iterator

from proxy.cli.doctor.disk import is_in_use
from proxy.cli.doctor.finding import Finding, failure, fine, refusal, warning
from proxy.config.settings import LimitSettings, Settings
from proxy.errors import StartError
from proxy.server.limits import fit_to_descriptors
from proxy.server.listener import is_on_loopback, listening
from proxy.server.tls import tls_context
from proxy.server.tuning import raise_file_limit

# Below this, one data loader's connections are more than a worker can take.
_FEWEST_DESCRIPTORS = 512


def check_listener(settings: Settings) -> Iterator[Finding]:
    yield _check_address(settings)
    try:
        if tls_context(settings.server):
            yield fine("the certificate and its key belong together")
    except StartError as error:
        yield refusal(error, "point server.tls_cert and server.tls_key at readable PEM files")


def _check_address(settings: Settings) -> Finding:
    address = "{}:{}".format(*settings.server.listen)
    try:
        with listening(settings) as (listener,):
            is_open_to_all = not (is_on_loopback(listener) or settings.keys)
    except StartError as error:
        if getattr(error.__cause__, "errno", None) != errno.EADDRINUSE:
            return refusal(error, "give --listen an address of this machine, and a port over 1023")
        remedy = "stop what listens there, or give another port with --listen"
        if is_in_use(settings.cache.dir):
            text = f"{address} is taken, presumably by the server that is using the cache"
            return warning(text, f"to start another, {remedy}")
        return refusal(error, remedy)
    if is_open_to_all:
        text = f"whoever reaches {address} can use the origin's credentials"
        return warning(text, "set WARMGET_ACCESS_KEY and WARMGET_SECRET_KEY")
    return fine(f"{address} is free")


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
