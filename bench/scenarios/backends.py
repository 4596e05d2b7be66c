"""Cold reads from GCS's and Azure's emulators, beside each cloud's own library."""

import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from bench import client, machine, servers
from bench.checks import expect
from bench.figures import Figure, Series, at_least_times
from bench.objects import MIB, Object, dataset
from bench.processes import Server, free_port, listening
from bench.rounds import Plan, Turn, interleave, measuring
from tests.support import emulators

SIZE = 64 * MIB
# The first is read before the clock starts, so that no turn pays for its start.
FIRST, *OBJECTS = dataset(SIZE, 4, prefix="backends")


class Sink:
    """Counts the bytes, and keeps none."""

    count = 0

    def write(self, data: bytes) -> int:
        self.count += len(data)
        return len(data)


def gcs(plan: Plan) -> Iterator[Figure]:
    port = free_port()
    command = [sys.executable, "-m", "tests.support.emulators", str(port)]
    with listening("gcp-storage-emulator", command, port, machine.LOAD_CORE) as emulator:
        bucket = emulators.gcs_client(emulator.url).create_bucket(FIRST.bucket)
        for item in (FIRST, *OBJECTS):
            bucket.blob(item.key).upload_from_string(_body(item))

        def download(item: Object, sink: Sink) -> None:
            bucket.blob(item.key).download_to_file(
                sink, raw_download=True, single_shot_download=True
            )

        settings = {"provider": "gcs", "url": emulator.url, "anonymous": True}
        yield _compare(plan, emulator, settings, "google-cloud-storage", download)


def azure(plan: Plan) -> Iterator[Figure]:
    port = free_port()
    with listening("Azurite", emulators.azurite_command(port), port, machine.LOAD_CORE) as emulator:
        url = f"{emulator.url}/{emulators.AZURE_ACCOUNT}"
        service = emulators.azure_client(url, max_single_get_size=SIZE)
        container = service.create_container(FIRST.bucket)
        for item in (FIRST, *OBJECTS):
            container.upload_blob(item.key, _body(item))

        def download(item: Object, sink: Sink) -> None:
            container.download_blob(item.key).readinto(sink)

        account = {"account": emulators.AZURE_ACCOUNT, "key": emulators.AZURE_KEY}
        settings = {"provider": "azure", "url": url, **account}
        yield _compare(plan, emulator, settings, "azure-storage-blob", download)


def _compare(
    plan: Plan,
    emulator: Server,
    settings: dict[str, object],
    library: str,
    download: Callable[[Object, Sink], None],
) -> Figure:
    lines = [f"{name} = {json.dumps(value)}" for name, value in settings.items()]

    def our_turn() -> Turn:
        with TemporaryDirectory() as folder:
            config = Path(folder, "warmget.toml")
            config.write_text("\n".join(["[origins.cloud]", 'buckets = ["*"]', *lines]))
            with servers.warmget(emulator, plan, "--config", str(config)) as warmget:
                client.compare(warmget, FIRST)
                machine.touch_page_cache(SIZE * len(OBJECTS))
                return client.read(warmget, OBJECTS, 1)

    results = interleave(plan, our_turn, lambda: _library_turn(download))
    ours, peer = (Series.of(turns, lambda turn: turn.rate * SIZE / MIB) for turns in results)
    name = f"Cold 64 MiB from {emulator.name}, 1 connection, MiB/s"
    return Figure(name, ours, library, peer, at_least_times(0.7))


def _library_turn(download: Callable[[Object, Sink], None]) -> Turn:
    """The library has the core that warmget has in its turn."""
    sink, cores = Sink(), os.sched_getaffinity(0)
    os.sched_setaffinity(0, {machine.SERVER_CORE})
    try:
        download(FIRST, Sink())
        with measuring(Server("library", 0, os.getpid()), len(OBJECTS)) as turn:
            cpu = time.process_time()
            for item in OBJECTS:
                download(item, sink)
            cpu = time.process_time() - cpu
    finally:
        os.sched_setaffinity(0, cores)
    turn.server_cpu = cpu  # without the emulator, which is a child of this process
    expect("bytes that the library read", sink.count, SIZE * len(OBJECTS))
    return turn


def _body(item: Object) -> bytes:
    return b"".join(item.pieces(0, item.size))


CASES = {"gcs": gcs, "azure": azure}
