"""Choosing members by name: AIStore's `archregx` and `archmode`."""

import asyncio
import json
import posixpath
import subprocess
import sys
from collections.abc import Callable

from proxy.archives.cursor import Turn
from proxy.archives.index import Index
from proxy.archives.model import MAX_NAME_BYTES, clean_name
from proxy.errors import RequestError

REGEXP_SECONDS = 5

_TESTS: dict[str, Callable[[bytes, bytes], bool]] = {
    "prefix": bytes.startswith,
    "suffix": bytes.endswith,
    "substr": bytes.__contains__,
    "wdskey": lambda name, key: posixpath.splitext(name)[0] == key,
}
MODES = ("regexp", *_TESTS)

# `re` can backtrack for years, and holds the interpreter's lock meanwhile. So it runs in a process
# of its own, which an alarm ends even if the worker has died. Even compiling can be slow.
_MATCHER = """
import json, re, resource, signal, sys
signal.signal(signal.SIGALRM, signal.SIG_DFL)
signal.alarm(int(sys.argv[1]))
resource.setrlimit(resource.RLIMIT_AS, (2**29, resource.getrlimit(resource.RLIMIT_AS)[1]))
lines = iter(sys.stdin.buffer)
try:
    search = re.compile(json.loads(next(lines))).search
    names = (name for line in lines for name in json.loads(line))
    print(json.dumps([number for number, name in enumerate(names) if search(name)]))
except (re.error, OverflowError, RecursionError, MemoryError, ValueError) as error:
    print(json.dumps(str(error) or type(error).__name__))
"""
_STEP = 512  # names between pauses


def check_pattern(pattern: str, mode: str) -> None:
    if mode not in MODES:
        raise _invalid(f"archmode must be one of {', '.join(MODES)}.")
    if len(pattern.encode()) > MAX_NAME_BYTES:
        raise _invalid(f"archregx can have up to {MAX_NAME_BYTES} bytes.")


async def find_matches(
    index: Index, pattern: str, mode: str, matchers: asyncio.Semaphore
) -> list[int]:
    """The numbers of the members that match."""
    if mode == "regexp":
        async with matchers:
            return await _search(index, pattern)
    test, text, turn, found = _TESTS[mode], pattern.encode(), Turn(), []
    if mode in ("prefix", "wdskey"):
        text = clean_name(text)
    for numbers in _steps(index):
        found += [number for number in numbers if test(index.name(number), text)]
        await turn.share()
    return found


def _steps(index: Index) -> list[range]:
    return [range(len(index))[start : start + _STEP] for start in range(0, len(index), _STEP)]


async def _search(index: Index, pattern: str) -> list[int]:
    lines, turn = [json.dumps(pattern)], Turn()
    for numbers in _steps(index):
        lines.append(json.dumps([index.name(each).decode() for each in numbers]))
        await turn.share()
    command = [sys.executable, "-I", "-S", "-W", "ignore", "-c", _MATCHER, str(REGEXP_SECONDS)]
    try:
        done = await asyncio.to_thread(
            subprocess.run,
            command,
            input="\n".join(lines).encode(),
            capture_output=True,
            timeout=REGEXP_SECONDS,
            check=True,
        )
    except subprocess.SubprocessError as error:
        if isinstance(error, subprocess.CalledProcessError) and error.returncode > 0:
            raise  # the matcher itself is at fault, and was not ended by its alarm
        raise _invalid(f"archregx took more than {REGEXP_SECONDS} s to match.") from None
    answer: list[int] | str = json.loads(done.stdout)
    if isinstance(answer, str):
        raise _invalid(f"archregx is not a usable regular expression: {answer!r}.")
    return answer


def _invalid(message: str) -> RequestError:
    return RequestError(400, "InvalidArgument", message)
