"""Requests as the installed boto3 writes them, made without boto3's cost."""

import functools
import re
import socket
import uuid
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import boto3
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest, HeadersDict
from botocore.config import Config
from botocore.credentials import Credentials

CREDENTIALS = Credentials("BENCHBENCHBENCHBENCH", "bench-secret")
REGION = "us-east-1"


def client(url: str) -> Any:
    return boto3.client(
        "s3",
        endpoint_url=url,
        region_name=REGION,
        aws_access_key_id=CREDENTIALS.access_key,
        aws_secret_access_key=CREDENTIALS.secret_key,
        config=Config(proxies={}, defaults_mode="legacy"),
    )


def build(method: str, port: int, path: str, byte_range: str | None = None) -> bytes:
    """boto3's headers in boto3's order, with a true signature and a new invocation id."""
    host = f"127.0.0.1:{port}"
    if path.startswith("/v1/objects/"):  # AIStore's own clients sign nothing
        request_id = f"amz-sdk-invocation-id: {uuid.uuid4()}"  # wrk.lua rewrites it
        return f"{method} {path} HTTP/1.1\r\nHost: {host}\r\n{request_id}\r\n\r\n".encode()
    # The case of boto3's header names depends on whether awscrt is installed.
    headers = HeadersDict(_captured_headers())
    headers.update({"Host": host, "amz-sdk-invocation-id": str(uuid.uuid4())})
    (names,) = re.findall(r"SignedHeaders=([^,]+)", headers["Authorization"])
    if byte_range:
        headers["Range"], names = byte_range, f"{names};range"
    signed = {name: value for name, value in headers.items() if name.lower() in names.split(";")}
    request = AWSRequest(method, f"http://{host}{path}", signed)
    S3SigV4Auth(CREDENTIALS, "s3", REGION).add_auth(request)
    lines = [f"{name}: {request.headers.get(name, value)}" for name, value in headers.items()]
    return "\r\n".join([f"{method} {path} HTTP/1.1", *lines, "", ""]).encode()


@functools.cache
def _captured_headers() -> dict[str, str]:
    """Read one `get_object` off a socket, since some headers are added below botocore."""
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        listener.settimeout(10)
        s3 = client(f"http://127.0.0.1:{listener.getsockname()[1]}")
        call = pool.submit(s3.get_object, Bucket="bucket", Key="key")
        with listener.accept()[0] as connection, connection.makefile() as stream:
            _, *lines = iter(lambda: stream.readline().strip(), "")
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
        call.result()
    return dict(line.split(": ", 1) for line in lines)
