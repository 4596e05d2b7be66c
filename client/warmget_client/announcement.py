"""One order of reads, and the jobs on the server that follow it."""

import contextlib
import json
import os
import threading
from collections.abc import Mapping, Sequence
from typing import Any

from warmget_client.client import Client
from warmget_client.errors import MissingObjectError, UnavailableError, WarmgetError
from warmget_client.transport import log
from warmget_client.urls import Location

_CHECK_SECONDS = 1.0

Bucket = tuple[str, str]  # its scheme and its name


class Announcement:
    """Keeps a job running for each bucket in `order`, from a thread, until it is released.

    Readers need no job, so nothing here makes them wait for a server that is away.
    """

    def __init__(self, client: Client, order: Sequence[Location], options: Mapping[str, Any]):
        self.place = 0  # how many of the order have been handed to the readers
        self._client, self._order, self._options = client, order, options
        self._buckets = list(dict.fromkeys((each.scheme, each.bucket) for each in order))
        self._jobs: dict[Bucket, str] = {}
        self._place_at_check = 0
        self._pid = os.getpid()
        self._released = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self, replaces: "Announcement | None") -> None:
        """Raises `RefusedError` for what the user must put right, such as the wrong key."""
        try:
            self._start_missing_jobs()
        except UnavailableError as error:
            log.warning("Prefetch will begin once the server answers: %s", error)
        except WarmgetError:
            self.stop()
            raise
        self._thread = threading.Thread(
            target=self._watch, args=(replaces,), name="warmget-prefetch", daemon=True
        )
        self._thread.start()

    def release(self) -> None:
        """Stop watching. The jobs go on, since readers lag behind the sampler."""
        # A forked child inherits this object, and its jobs are still the parent's.
        if os.getpid() != self._pid:
            return
        self._released.set()
        if self._thread and self._thread is not threading.current_thread():
            # A DataLoader may fork next, which is safest with no thread of ours.
            self._thread.join(_CHECK_SECONDS)

    def stop(self) -> None:
        """End the jobs, and so give their share of the window back."""
        self.release()
        if os.getpid() == self._pid:
            jobs, self._jobs = self._jobs, {}
            for job in jobs.values():
                with contextlib.suppress(WarmgetError):  # it will expire, if it still exists
                    self._client.transport.call("POST", f"/_/api/jobs/{job}/stop")

    def _watch(self, replaces: "Announcement | None") -> None:
        if replaces:
            replaces.stop()
        is_failing = False
        while not self._released.wait(_CHECK_SECONDS):
            try:
                self._forget_lost_jobs()
                self._start_missing_jobs()
                is_failing = False
            except WarmgetError as error:
                if not is_failing:
                    log.warning("Prefetch will go on once the server allows: %s", error)
                is_failing = True

    def _forget_lost_jobs(self) -> None:
        has_moved, self._place_at_check = self.place != self._place_at_check, self.place
        for bucket, job in list(self._jobs.items()):
            try:
                record = self._client.transport.call("GET", f"/_/api/jobs/{job}")
            except MissingObjectError:  # the server came back with an empty directory
                record = {"state": "interrupted"}
            # A job that expired during a pause says so. One that somebody stopped stays stopped.
            has_expired = record["state"] == "stopped" and "expired" in str(record["warnings"])
            if record["state"] == "interrupted" or (has_expired and has_moved):
                self._jobs.pop(bucket, None)

    def _start_missing_jobs(self) -> None:
        for bucket in self._buckets:
            if bucket not in self._jobs and not self._released.is_set():
                rest = self._order[self.place :]
                if keys := [each.key for each in rest if (each.scheme, each.bucket) == bucket]:
                    self._jobs[bucket] = self._start_job(bucket, keys)

    def _start_job(self, bucket: Bucket, keys: list[str]) -> str:
        client = self._client
        spec = {"kind": "prefetch", "bucket": client.bucket_name(*bucket), "follow": True}
        if client.snapshot:
            spec["snapshot"] = client.snapshot
        lines = "".join([f"{json.dumps(key)}\n" for key in keys]).encode()
        spec["key_list"] = client.transport.call("POST", "/_/api/key-lists", lines)["id"]
        body = json.dumps({**spec, **self._options}).encode()
        return str(client.transport.call("POST", "/_/api/jobs", body)["id"])
