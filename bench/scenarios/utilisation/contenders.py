"""Who is measured. To add a peer, put it in `PEERS`, and any new way to read in `loaders.py`."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from bench import servers
from bench.capped_nginx import capped_nginx
from bench.processes import Server
from bench.rounds import Plan

_NGINX_SECONDS = 45

# From the origin, the plan and the size of the cache, to the server that the loader reads from.
Start = Callable[[Server, Plan, int], AbstractContextManager[Server]]


@dataclass(frozen=True)
class Contender:
    name: str
    start: Start
    loader: str  # a key of `loaders.LOADERS`
    caches: bool = True
    reads_by: str = ""


def _warmget(origin: Server, plan: Plan, size: int) -> AbstractContextManager[Server]:
    return servers.warmget(origin, plan, cache_size=size)


def _two_workers(origin: Server, plan: Plan, size: int) -> AbstractContextManager[Server]:
    """One worker alone fetches, stores and serves under 800 samples a second."""
    return servers.warmget(origin, plan, "--workers", "2", cache_size=size)


def _nginx(origin: Server, _plan: Plan, size: int) -> AbstractContextManager[Server]:
    return capped_nginx(origin, size, _NGINX_SECONDS)


def _no_cache(origin: Server, _plan: Plan, _size: int) -> AbstractContextManager[Server]:
    return nullcontext(origin)


OUR_SAMPLER = Contender("warmget", _warmget, "our sampler", reads_by="boto3 and our sampler")
OUR_DATASET = Contender("warmget", _two_workers, "our dataset", reads_by="our dataset")
PEERS = (
    Contender("direct", _no_cache, "boto3 threads", caches=False),
    Contender("nginx", _nginx, "boto3 threads"),
    Contender("s3torchconnector", _no_cache, "s3torchconnector", caches=False),
)
