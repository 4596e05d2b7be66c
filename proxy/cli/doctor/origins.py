"""Checking an origin, by one ListBuckets sent the way the server would send it."""

import asyncio
import socket
import time
from contextlib import suppress
from dataclasses import fields, replace
from xml.etree import ElementTree

from yarl import URL

from proxy.cli.doctor.answers import (
    CREDENTIALS_REMEDIES,
    LOOP_REMEDY,
    URL_REMEDY,
    judge_clock,
    judge_error,
)
from proxy.cli.doctor.finding import Finding, Level, failure, fine, refusal, warning
from proxy.config.settings import Address, OriginSettings, Settings
from proxy.errors import OriginError, S3Error, StartError
from proxy.origin.protocol import Answer, Call, Origin
from proxy.origin.registry import origin_class
from proxy.origin.s3.identity import IdentityKeeper

VIA = "warmget-doctor"

_TIMEOUT_SECONDS = 20.0
_MOST_BYTES = 2**16
_WILDCARDS = {"0.0.0.0", "::"}


async def check_origins(settings: Settings) -> dict[str, list[Finding]]:
    """By the name of each one's section."""
    named = {f"origins.{name}": section for name, section in settings.origins.items()}
    sections = {"origin": settings.origin, **named}
    checks = [Examination(each, settings.server.listen).run() for each in sections.values()]
    found = dict(zip(sections, await asyncio.gather(*checks), strict=True))
    if named and settings.origin == OriginSettings():  # AWS, which may never be asked for anything
        found["origin"] = [
            warning(each.text, f"if any bucket is at AWS, {each.remedy}") if each.remedy else each
            for each in found["origin"]
        ]
    return found


class Examination:
    """Of one origin. A subclass may have other things to `_ask` it."""

    def __init__(self, settings: OriginSettings, listen: Address) -> None:
        self._settings = replace(settings, retries=0)
        self._listen = listen
        self._findings: list[Finding] = []
        self._secrets = [getattr(settings, each.name) for each in fields(settings) if not each.repr]
        self._lacks_credentials = False

    async def run(self) -> list[Finding]:
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                await self._examine()
        except TimeoutError:
            remedy = f"{URL_REMEDY}; if it needs a forward proxy, set origin.proxy"
            self._findings.append(failure(f"no answer in {_TIMEOUT_SECONDS:.0f} s", remedy))
        except StartError as error:
            self._findings.append(
                refusal(error, "do as that says, or correct the origin's section")
            )
        except S3Error as error:
            provider, lacks = self._settings.provider, self._lacks_credentials
            self._findings.append(judge_error(error, provider, lacks_credentials=lacks))
        return [each._replace(text=self._without_secrets(each.text)) for each in self._findings]

    async def _examine(self) -> None:
        settings = self._settings
        if await asyncio.to_thread(_leads_to, URL(settings.url or ""), self._listen):
            self._findings.append(failure(f"{settings.url} is warmget's own address", LOOP_REMEDY))
            return
        if settings.provider == "s3" and not settings.anonymous:
            self._findings.append(credentials := await self._check_credentials())
            if credentials.level is Level.FAILURE:
                return
        origin = origin_class(settings.provider)(settings, VIA)
        try:
            await self._ask(origin)
        finally:
            await origin.close()

    async def _ask(self, origin: Origin) -> None:
        async with origin.relay(Call("GET", "", "")) as answer:
            await self._judge(answer)

    async def _check_credentials(self) -> Finding:
        keeper, remedy = IdentityKeeper(self._settings), CREDENTIALS_REMEDIES["s3"]
        try:
            credentials, region = await keeper.current()
        except OriginError as error:
            return failure(error.message, remedy)
        finally:
            await keeper.close()
        if credentials is None:
            self._lacks_credentials = True
            text = "no AWS credentials were found, so requests go unsigned"
            return warning(text, f"{remedy}; for public buckets, set anonymous = true")
        self._secrets += [credentials.secret_key, credentials.token]
        return fine(f"AWS credentials were found, and the region is {region}")

    async def _judge(self, answer: Answer) -> None:
        headers = {name.lower(): value for name, value in answer.headers}
        self._findings += judge_clock(headers.get("date", ""), time.time())
        body, name = await _start_of(answer), self._settings.url or "the provider's cloud"
        if answer.status != 200:
            raise _error_in(answer.status, body)
        if b"<ListAllMyBucketsResult" not in body:
            text = f"{name} answers, but not as an object store"
            self._findings.append(failure(text, "give the URL of its API, and not of its console"))
            return
        how = "without TLS" if name.startswith("http:") else "with a trusted certificate"
        self._findings.append(fine(f"{name} answers {how}, and lets us in"))

    def _without_secrets(self, text: str) -> str:
        """An origin's complaint may quote what it was sent."""
        for secret in filter(None, self._secrets):
            text = text.replace(secret, "(secret)")
        return text


async def _start_of(answer: Answer) -> bytes:
    body = b""
    async for chunk in answer.body:
        body += chunk
        if len(body) >= _MOST_BYTES:
            break
    return body


def _error_in(status: int, body: bytes) -> OriginError:
    code = message = None
    with suppress(ElementTree.ParseError, ValueError, LookupError):
        document = ElementTree.fromstring(body.lstrip())
        code, message = document.findtext("{*}Code"), document.findtext("{*}Message")
    return OriginError(status, code or str(status), message or "The origin gave no reason.")


def _leads_to(url: URL, listen: Address) -> bool:
    if url.port != listen.port:
        return False
    theirs, ours = _addresses(url.host or ""), _addresses(listen.host)
    return any(map(_is_local, theirs)) if ours & _WILDCARDS else bool(theirs & ours)


def _addresses(host: str) -> set[str]:
    try:
        return {str(found[4][0]) for found in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        return set()  # the other checks tell of a name that does not resolve


def _is_local(address: str) -> bool:
    try:
        with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as probe:
            probe.bind((address, 0))
    except OSError:
        return False
    return True
