"""Runs a command in a new network namespace that has only loopback.

    python -m bench.aistore.isolation COMMAND...

A cluster's nodes may listen on every address, and ask no client for credentials.
"""

import os
import socket
import sys

from bench.checks import BenchError, find_tool


def require_isolation() -> None:
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        raise BenchError(
            "AIStore is run only in a network namespace that has nothing but loopback: "
            "use `make test-aistore` or `make bench-aistore`"
        )


def main() -> None:
    try:
        unshare = find_tool("unshare", "the Debian package util-linux")
        ip = find_tool("ip", "the Debian package iproute2")
    except BenchError as error:
        sys.exit(str(error))
    script = '"$0" link set lo up && exec "$@"'
    os.execv(unshare, [unshare, "-rn", "sh", "-c", script, ip, *sys.argv[1:]])


if __name__ == "__main__":
    main()
