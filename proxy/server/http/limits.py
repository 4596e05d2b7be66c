"""Bounds on what a client may send, each well above real use, and how a refusal is worded."""

import logging
import resource
from dataclasses import replace

from proxy.config.settings import LimitSettings
from proxy.errors import RequestError

log = logging.getLogger(__name__)

MAX_HEADER_BYTES = 2**14  # a request's target, or any one of its headers
MAX_HEADERS = 128
MAX_HEAD_BYTES = 2**16  # the target and the headers together

# A connection needs its socket, a copy of that for sendfile, and the file that it is reading.
_DESCRIPTORS_A_CONNECTION = 3
# Kept for the origin's connections, fills and the index; or a quarter of all, if that is less.
_SPARE_DESCRIPTORS = 4096


def head_too_large() -> RequestError:
    message = (
        f"A request can have {MAX_HEADERS} headers, each of up to {MAX_HEADER_BYTES} bytes, "
        f"and {MAX_HEAD_BYTES} bytes of them in all."
    )
    return RequestError(400, "RequestHeaderSectionTooLarge", message)


def fit_to_descriptors(limits: LimitSettings) -> LimitSettings:
    """Leaves descriptors spare: without any, the server could not even send a refusal."""
    descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    spare = min(descriptors // 4, _SPARE_DESCRIPTORS)
    connections = min(limits.connections, (descriptors - spare) // _DESCRIPTORS_A_CONNECTION)
    requests = min(limits.origin_requests, descriptors // 8)
    fitted = replace(limits, connections=connections, origin_requests=requests)
    if fitted != limits:
        message = "%d open files (ulimit -n) allow a worker %d connections and %d origin requests"
        log.info(message, descriptors, connections, requests)
    return fitted
