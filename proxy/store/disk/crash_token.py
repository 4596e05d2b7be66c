"""Evidence, kept off the cache's disk, that the index has every change that freshness depends on.

After a crash the index may lack such a change: a power cut took it, or the disk refused it. So each
one puts a new random token in the index and in a file in memory. If the next start finds the same
token in both, only the process died, and the entries can be trusted. In any other case they cannot.
"""

import contextlib
import hashlib
import os
import secrets
import sqlite3
from pathlib import Path

_IN_MEMORY = Path("/dev/shm")
_TOKEN_BYTES = 16


class CrashToken:
    def __init__(self, root: Path) -> None:
        name = hashlib.sha256(os.fsencode(root.resolve())).hexdigest()[:32]
        self._path = _IN_MEMORY / f"warmget-{name}"
        self._file: int | None = None
        self._last_runs_token = None
        with contextlib.suppress(OSError):
            if self._path.lstat().st_uid == os.geteuid():
                self._last_runs_token = self._path.read_bytes()
        self.withdraw()
        with contextlib.suppress(OSError):
            self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)

    def vouches_for(self, token: object) -> bool:
        """Whether the last run left this same token in memory. Only the first call can say yes."""
        seen, self._last_runs_token = self._last_runs_token, None
        return bool(seen) and seen == token

    def attest(self, db: sqlite3.Connection) -> None:
        """Call within the change's transaction. If that then fails, the tokens differ."""
        token = secrets.token_bytes(_TOKEN_BYTES)
        db.execute("REPLACE INTO state VALUES ('running', ?)", (token,))
        if self._file is not None:
            with contextlib.suppress(OSError):
                os.pwrite(self._file, token, 0)

    def withdraw(self) -> None:
        """Delete the token's file, so that the next start after a crash trusts no entry."""
        with contextlib.suppress(OSError):
            self._path.unlink()

    def close(self) -> None:
        self.withdraw()
        if self._file is not None:
            os.close(self._file)
