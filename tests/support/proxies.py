"""Two ways to run the proxy: on a thread for speed, or as the real process."""

import asyncio
import dataclasses
import json
import os
import re
import subprocess
import sys
import threading
from concurrent.futures import Future

import uvloop

from tests.support.waiting import LONG_PATIENCE, PATIENCE, wait_until


class ProxyThread:
    def __init__(self, settings):
        self._started = Future()
        self._ended = Future()
        threading.Thread(target=self._run, args=(settings,), daemon=True).start()
        self.url = self._started.result(PATIENCE)

    def stop(self):
        self._loop.call_soon_threadsafe(self._stopping.set)
        self._ended.result(PATIENCE)

    def _run(self, settings):
        try:
            uvloop.run(self._serve(settings))
        except BaseException as error:
            (self._ended if self._started.done() else self._started).set_exception(error)
        else:
            self._ended.set_result(None)

    async def _serve(self, settings):
        # Imported late, so that tests of the lower layers do not load the server.
        from proxy.server.run import running

        self._loop, self._stopping = asyncio.get_running_loop(), asyncio.Event()
        async with running(settings) as server:
            self._started.set_result(server.url)
            await self._stopping.wait()


class ProxyProcess:
    """`warmget serve`, with its config file and its log in `directory`."""

    def __init__(self, settings, directory):
        config, self._log = directory / "warmget.toml", directory / "warmget.log"
        config.write_text(_as_toml(settings))
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "proxy", "serve", "--config", config],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        try:
            self.url = wait_until(self._announced_url, "the proxy listens", LONG_PATIENCE)
        except BaseException:
            self.kill()
            raise

    @property
    def log(self):
        return self._log.read_text(errors="replace")

    def open_descriptors(self):
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def stop(self):
        """Send SIGTERM, and return the exit status."""
        self.process.terminate()
        try:
            return self.process.wait(PATIENCE)
        finally:
            self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def _announced_url(self):
        assert self.process.poll() is None, f"the proxy exited:\n{self.log}"
        found = re.search(r"listening on (https?://[^\s/]+:\d+)", self.log)
        return found and found[1]


def _as_toml(settings):
    sections = dataclasses.asdict(settings)
    for name in ("listen", "monitor_listen"):
        if address := sections["server"][name]:
            sections["server"][name] = "{}:{}".format(*address)
    sections |= {f'buckets."{name}"': props for name, props in sections.pop("buckets").items()}
    sections |= {f'keys."{name}"': key for name, key in sections.pop("keys").items()}
    sections |= {f'origins."{name}"': each for name, each in sections.pop("origins").items()}
    for name, each in sections.pop("snapshots").items():
        sections[f'snapshots."{name}"'] = {"from": each.pop("from_"), **each}
    lines = []
    for section, values in sections.items():
        lines.append(f"[{section}]")
        lines += [f"{k} = {json.dumps(v, default=str)}" for k, v in values.items() if v is not None]
    return "\n".join(lines)
