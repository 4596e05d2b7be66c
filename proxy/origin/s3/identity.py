"""Whom we sign as. Credentials are kept fresh in the background, so no read waits for them."""

import asyncio
import logging
import time
from typing import Any, NamedTuple

from proxy.config.settings import OriginSettings
from proxy.errors import OriginError
from proxy.origin.s3.aws.off_loop import off_loop
from proxy.origin.sigv4 import Credentials

log = logging.getLogger(__name__)

_DEFAULT_REGION = "us-east-1"
# Seconds between looks at the credentials: the longest that fits twice in the life they have left.
_CHECK_INTERVALS = (60.0, 15.0, 4.0, 1.0)
# Requests that keep failing must not turn into a flood of calls to STS.
_RENEWAL_PAUSE = 1.0
# A HEAD's 400 has no body to say why, and is far more often for a missing SSE-C key than for a
# token that has expired before its time.
_GUESS_PAUSE = 60.0


class Identity(NamedTuple):
    credentials: Credentials | None  # None sends unsigned requests
    region: str  # for buckets whose own is not known


class IdentityKeeper:
    def __init__(self, settings: OriginSettings) -> None:
        self._settings = settings
        self._identity: Identity | None = None
        self._provided: Any = None  # aiobotocore's credentials, which know how to refresh
        self._failure: str | None = None
        self._lock = asyncio.Lock()
        self._paused_until = 0.0
        self._no_guess_until = 0.0
        self._keeper: asyncio.Task[None] | None = None
        if settings.anonymous and (settings.url or settings.region):
            self._identity = Identity(None, settings.region or _DEFAULT_REGION)
        else:
            self._keeper = asyncio.create_task(self._keep_fresh())

    async def current(self) -> Identity:
        identity = self._identity or await self.renew(None)
        if identity is None:
            message = f"The proxy could not get its AWS credentials ({self._failure})."
            raise OriginError(502, "BadGateway", message)
        return identity

    async def renew(self, refused: Identity | None) -> Identity | None:
        """Go through the chain afresh, once for all the callers that were refused together."""
        async with self._lock:
            if self._identity == refused and time.monotonic() >= self._paused_until:
                await self._update(afresh=True)
                if self._identity == refused:
                    self._paused_until = time.monotonic() + _RENEWAL_PAUSE
            return self._identity

    async def renew_on_a_guess(self, refused: Identity) -> Identity | None:
        """The same for a refusal that gave no reason, and so only now and then."""
        if time.monotonic() < self._no_guess_until:
            return self._identity
        try:
            return await self.renew(refused)
        finally:
            self._no_guess_until = time.monotonic() + _GUESS_PAUSE

    async def close(self) -> None:
        if self._keeper:
            self._keeper.cancel()
            await asyncio.wait([self._keeper])

    async def _keep_fresh(self) -> None:
        await self.renew(None)
        while not self._settings.anonymous:
            await asyncio.sleep(self._check_interval())
            async with self._lock:
                # Finding none may have been a hiccup of the instance's metadata service.
                await self._update(afresh=self._provided is None)

    def _check_interval(self) -> float:
        expires_within = getattr(self._provided, "refresh_needed", lambda _seconds: False)
        fitting = (seconds for seconds in _CHECK_INTERVALS if not expires_within(2 * seconds))
        return next(fitting, _CHECK_INTERVALS[-1])

    async def _update(self, *, afresh: bool) -> None:
        """If this fails, the credentials in hand stay in use: they may have minutes left."""
        try:
            if afresh or self._identity is None:
                await self._resolve()
            else:
                credentials = await off_loop(_freeze, self._provided)
                self._identity = self._identity._replace(credentials=credentials)
        except Exception as error:  # providers raise anything, from OSError to RuntimeError
            if self._failure != type(error).__name__:
                log.error("Could not get AWS credentials for the origin: %s", error)
            self._failure = type(error).__name__
        else:
            self._failure = None

    async def _resolve(self) -> None:
        session, region = await asyncio.to_thread(_open_session, self._settings)
        provided = None
        if not self._settings.anonymous:
            provided = await off_loop(_find, session) or self._provided
            if provided is None and self._identity is None:
                log.warning("No AWS credentials found: requests to the origin go unsigned.")
        credentials = await off_loop(_freeze, provided)
        self._provided = provided
        self._identity = Identity(credentials, self._settings.region or region or _DEFAULT_REGION)


def _open_session(settings: OriginSettings) -> tuple[Any, str | None]:
    from proxy.origin.s3.aws.chain import ChainSession

    session = ChainSession(settings.proxy)
    if settings.profile:
        session.set_config_variable("profile", settings.profile)
    if settings.access_key:
        session.set_credentials(settings.access_key, settings.secret_key)
    return session, session.get_config_variable("region")


async def _find(session: Any) -> Any:
    return await session.get_credentials()


async def _freeze(provided: Any) -> Credentials | None:
    """aiobotocore refreshes here, from a quarter of an hour before they expire."""
    if provided is None:
        return None
    frozen = await provided.get_frozen_credentials()
    return Credentials(frozen.access_key, frozen.secret_key, frozen.token)
