"""Puts a listing in key order, for stores that list in another. It spills to a temporary file."""

import asyncio
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from typing import Any, TypeVar

import msgspec

from proxy.errors import OriginError
from proxy.origin.protocol import Listed, Pages

T = TypeVar("T")

_PAGE_KEYS = 128
_decode = msgspec.json.Decoder(list[Listed]).decode

# Each is one statement over JSON, so that the thread lets go of the GIL once and not for each key.
# Keys go in hex, which sorts alike, since SQLite's JSON ends a string at a NUL.
_ADD = "INSERT INTO listed SELECT key, value FROM json_each(?)"
_PAGE = f"""
    SELECT json_group_array(json(object))
    FROM (SELECT object FROM listed WHERE key > ? ORDER BY key LIMIT {_PAGE_KEYS})
"""


async def in_key_order(pages: Pages, start_after: str) -> Pages:
    """Nothing comes until all of `pages` has."""
    thread = ThreadPoolExecutor(1, "sorting")
    db = sqlite3.connect("", isolation_level=None, check_same_thread=False)

    async def run(work: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.wrap_future(thread.submit(work, *arguments))

    try:
        await run(db.execute, "CREATE TABLE listed (key TEXT PRIMARY KEY, object) WITHOUT ROWID")
        async with aclosing(pages):
            async for page in pages:
                for start in range(0, len(page), _PAGE_KEYS):
                    await run(db.execute, _ADD, [_by_key(page[start : start + _PAGE_KEYS])])
        while page := _decode(await run(_read, db, start_after)):
            start_after = page[-1].key
            yield page
    except sqlite3.IntegrityError:
        raise OriginError(502, "BadGateway", "The origin's listing repeats a key.") from None
    except sqlite3.Error as error:
        message = f"The origin's listing cannot be sorted in a temporary file: {error}"
        raise OriginError(500, "InternalError", message) from error
    finally:
        thread.submit(db.close)  # after any statement that is still under way
        thread.shutdown(wait=False)


def _by_key(objects: list[Listed]) -> str:
    return msgspec.json.encode({listed.key.encode().hex(): listed for listed in objects}).decode()


def _read(db: sqlite3.Connection, after: str) -> str:
    return str(db.execute(_PAGE, [after.encode().hex()]).fetchone()[0])
