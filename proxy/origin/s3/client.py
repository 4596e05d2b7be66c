"""Gets a request answered: in the bucket's region, with live credentials, with retries."""

from collections.abc import Awaitable
from contextlib import closing, suppress

from proxy.config.settings import OriginSettings
from proxy.errors import BrokenBodyError, OriginError
from proxy.origin.http.pool import Exchange, ExchangeError, Pool
from proxy.origin.retry_policy import Retries, RetryPolicy
from proxy.origin.s3.endpoint import Endpoint, Style
from proxy.origin.s3.identity import Identity, IdentityKeeper
from proxy.origin.s3.recent import RecentBuckets
from proxy.origin.s3.reply import Reply
from proxy.origin.s3.request import Request

_EXPIRED_CODES = ("ExpiredToken", "TokenRefreshRequired", "InvalidToken")


class Client:
    def __init__(
        self,
        settings: OriginSettings,
        via: str,
        policy: RetryPolicy | None = None,
        style: Style | None = None,
    ) -> None:
        self.endpoint = Endpoint(settings.url, style)
        self.via = f"1.1 {via}"
        self.policy = policy or RetryPolicy.of(settings)
        self._pool = Pool(settings)
        self._identities = IdentityKeeper(settings)
        self._regions: RecentBuckets[str] = RecentBuckets()
        self._pays = settings.requester_pays

    async def send(self, request: Request) -> Reply:
        """The final answer, which may be a refusal. Raises `OriginError` if it has none."""
        identity = await self._identities.current()
        if self._pays:
            request = request.paid_by_requester()
        replayable = isinstance(request.body, bytes)
        if not replayable:
            await self._discover_region(request.bucket, identity)
        may_move = may_renew = True
        was_resent = False
        while True:
            known = self._regions.get(request.bucket)
            region = known or identity.region
            style = self.endpoint.style
            reply = await self._persist(request, identity, region)
            was_resent = reply.was_resent = was_resent or reply.was_resent
            if reply.status < 300:
                if not known:
                    self._regions.put(request.bucket, region)
                return reply
            self.endpoint.note_refusal(reply.code)
            # None of these refusals has had any effect, so even a POST may be sent again.
            try:
                if may_move and await self._has_moved(request, reply, identity, region):
                    may_move = False
                elif self.endpoint.style != style:
                    pass  # it changes only once
                elif may_renew and (renewed := await self._renewed(reply, identity)):
                    may_renew, identity = False, renewed
                else:
                    return reply
            except BaseException:
                reply.close()
                raise
            reply.close()
            if not replayable:  # the client still has the body, and SDKs retry a 503
                raise OriginError(503, "SlowDown", "The proxy must sign anew: send this again.")

    async def close(self) -> None:
        await self._identities.close()
        await self._pool.close()

    async def _persist(self, request: Request, identity: Identity, region: str) -> Reply:
        """Send it, and again after each failure that may pass."""
        policy, pooled = self.policy, request.idempotent
        if policy.must_wait:
            await policy.wait_for_turn()
        retries = None  # made only after a failure, which most requests never have
        while True:
            try:
                reply = Reply(await self._exchange(request, identity, region, pooled=pooled))
            except ExchangeError as error:
                if pooled and error.hung_up:
                    # Not counted as a retry. The pool's other connections may be as stale.
                    pooled = False
                    continue
                policy.note_failure(error)
                retries = retries or Retries(policy)
                if not (request.idempotent and retries.allow(error)):
                    raise
                await retries.pause()
                continue
            if reply.status >= 300:
                await _read_refusal(reply)
            reply.was_resent = retries is not None or pooled != request.idempotent
            if reply.status < 400 or reply.status == 404:
                policy.note_answer()
                return reply
            policy.note_failure(refusal := reply.error())
            retries = retries or Retries(policy)
            if not (request.idempotent and retries.allow(refusal)):
                return reply
            reply.close()
            await retries.pause()

    def _exchange(
        self, request: Request, identity: Identity, region: str, *, pooled: bool
    ) -> Awaitable[Exchange]:
        target = self.endpoint.target(request.bucket, request.key, region)
        headers = request.signed_headers(target, identity.credentials, region)
        path = f"{target.path}?{request.query}" if request.query else target.path
        return self._pool.send(
            request.method, target.peer, path, headers, request.body, pooled=pooled
        )

    async def _has_moved(
        self, request: Request, reply: Reply, identity: Identity, region: str
    ) -> bool:
        """Whether the request went to the wrong region. If so, the right one is now known."""
        if not request.bucket or not (reply.redirects or reply.status in (400, 403)):
            return False
        if reply.region:
            self._regions.put(request.bucket, reply.region)
        elif request.method == "HEAD" and (reply.status != 403 or self.endpoint.style.learns):
            await self._discover_region(request.bucket, identity)
        return self._regions.get(request.bucket) not in (None, region)

    async def _discover_region(self, bucket: str, identity: Identity) -> None:
        """Ask for an empty listing, whose answer names the region even when it is a refusal."""
        if not bucket or self._regions.get(bucket):
            return
        probe = Request("GET", bucket, "", "list-type=2&max-keys=0", [("Via", self.via)])
        reply = await self._persist(probe, identity, identity.region)
        with closing(reply), suppress(BrokenBodyError):
            await reply.peek()  # to its end, so that the connection can be used again
        self.endpoint.note_refusal(reply.code)
        if reply.region or reply.status in (200, 403):
            self._regions.put(bucket, reply.region or identity.region)

    async def _renewed(self, reply: Reply, identity: Identity) -> Identity | None:
        """Other credentials, if the refusal may be for expired ones and there are others."""
        if not identity.credentials or not identity.credentials.token:
            return None
        # The answer to a HEAD has no body to say why.
        if reply.code in _EXPIRED_CODES or (reply.status == 400 and not reply.code):
            keeper = self._identities
            renewed = await (keeper.renew if reply.code else keeper.renew_on_a_guess)(identity)
            if renewed != identity:
                return renewed
        return None


async def _read_refusal(reply: Reply) -> None:
    try:
        with suppress(BrokenBodyError):  # the status stands without the body
            await reply.peek()
    except BaseException:
        reply.close()
        raise
