"""A checkpoint, uploaded in parts by boto3 with its default transfer settings.

The origin is the stand-in, which checks each part's CRC32 and stores nothing. A real store would
spend the client's core on hashes and on the disk, and so hide what the proxy costs.
"""

import random
from collections.abc import Iterator
from functools import partial
from tempfile import NamedTemporaryFile

import boto3
from boto3.s3.transfer import TransferConfig
from botocore.config import Config

from bench import servers
from bench.boto_requests import CREDENTIALS, REGION
from bench.checks import expect
from bench.figures import Figure, Series, at_least_times, below
from bench.objects import GIB, MIB, size_name
from bench.processes import Server
from bench.rounds import Plan, Turn, interleave, measuring

# Left to choose, boto3 may use the CRT, which ignores the endpoint and goes to AWS.
TRANSFER = TransferConfig(preferred_transfer_client="classic")


def multipart(plan: Plan) -> Iterator[Figure]:
    size = GIB // 4 if plan.quick else GIB
    with (
        NamedTemporaryFile(prefix="bench-upload-") as file,
        servers.origin() as origin,
        servers.warmget(origin, plan) as warmget,
    ):
        noise = random.Random(0).randbytes(MIB)
        file.writelines(noise for _ in range(size // MIB))
        file.flush()
        idle = Series([warmget.peak_resident_bytes() / MIB])
        take = partial(_turn, origin, path=file.name, size=size)
        results = interleave(plan, partial(take, warmget), partial(take, origin))
        peak = Series([warmget.peak_resident_bytes() / MIB])
    ours, peer = (Series.of(turns, lambda turn: size / MIB / turn.seconds) for turns in results)
    name = f"Multipart upload of {size_name(size)} by boto3"
    yield Figure(f"{name}, MiB/s", ours, origin.name, peer, at_least_times(0.8))
    yield Figure(f"{name}, peak resident, MiB", peak, "before it", idle, below(200))


def _turn(origin: Server, server: Server, path: str, size: int) -> Turn:
    client = boto3.client(
        "s3",
        endpoint_url=server.url,
        region_name=REGION,
        aws_access_key_id=CREDENTIALS.access_key,
        aws_secret_access_key=CREDENTIALS.secret_key,
        config=Config(proxies={}, defaults_mode="legacy", retries={"total_max_attempts": 1}),
    )
    parts = size // TRANSFER.multipart_chunksize
    with servers.counting(origin) as served, measuring(server, parts) as turn:
        client.upload_file(path, "checkpoints", "model.bin", Config=TRANSFER)
    client.close()
    expect(f"bytes that reached the origin intact from {server.name}", served.part_bytes, size)
    return turn


CASES = {"multipart": multipart}
