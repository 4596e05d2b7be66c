"""GETs a second of cached objects with every signature checked, beside the same unchecked."""

from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import NamedTemporaryFile

from bench import servers
from bench.boto_requests import CREDENTIALS
from bench.checks import BenchError, expect
from bench.figures import Figure, Series, at_least_times
from bench.objects import KIB, Object, dataset
from bench.origin import Counters
from bench.processes import Server
from bench.rounds import Plan, interleave
from bench.scenarios.warm import warmed


def signed(plan: Plan) -> Iterator[Figure]:
    objects = dataset(4 * KIB, 500 if plan.quick else 2000)
    with (
        servers.origin() as origin,
        _with_a_key(origin, plan) as checking,
        servers.warmget(origin, plan) as trusting,
        warmed(checking, objects) as checked_turn,
        warmed(trusting, objects) as unchecked_turn,
        servers.counting(origin) as served,
    ):
        results = interleave(plan, checked_turn, unchecked_turn, short=True)
        expect("an unsigned read is refused", _refuses_unsigned(checking, objects[0]), True)
    expect("origin traffic during warm reads", served, Counters())
    ours, peer = (Series.of(turns, lambda turn: turn.rate) for turns in results)
    yield Figure(
        "Warm 4 KiB, signed, GETs/s", ours, "unchecked", peer, at_least_times(0.6), by_round=True
    )


@contextmanager
def _with_a_key(origin: Server, plan: Plan) -> Iterator[Server]:
    with NamedTemporaryFile("w", suffix=".toml") as config:
        config.write(f'[keys.bench]\naccess_key = "{CREDENTIALS.access_key}"\n')
        config.write(f'secret_key = "{CREDENTIALS.secret_key}"\n')
        config.flush()
        with servers.warmget(origin, plan, "--config", config.name) as server:
            yield server


def _refuses_unsigned(server: Server, item: Object) -> bool:
    try:
        servers.call(server, "GET", item.path)
    except BenchError as error:
        return "AccessDenied" in str(error)
    return False


CASES = {"4KiB": signed}
