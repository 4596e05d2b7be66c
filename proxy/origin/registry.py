"""The configured origins, and which of them a bucket belongs to."""

import importlib
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple, Protocol

from proxy.config.settings import OriginSettings, Settings
from proxy.errors import StartError
from proxy.freshness.names import CloudBucket
from proxy.origin.protocol import Origin
from proxy.origin.retry_policy import RetryPolicy

# Imported only when configured: two of them need an extra, which has the provider's name.
_CLASSES = {"s3": "S3Origin", "gcs": "GcsOrigin", "azure": "AzureOrigin", "ais": "AisOrigin"}

_Built = tuple[Origin, RetryPolicy]


class Place(NamedTuple):
    """A bucket at one origin, by the name that it has there."""

    origin: Origin
    provider: str
    bucket: str

    @property
    def source(self) -> str:
        return self.origin.source(self.bucket)


class _Member(NamedTuple):
    settings: OriginSettings
    origin: Origin
    policy: RetryPolicy


class OriginClass(Protocol):
    def __call__(
        self, settings: OriginSettings, via: str, *, policy: RetryPolicy | None = None
    ) -> Origin: ...


def origin_class(provider: str) -> OriginClass:
    try:
        module = importlib.import_module(f"proxy.origin.{provider}.origin")
    except ImportError as error:
        raise StartError(
            f'an origin with provider = "{provider}" needs the {provider} extra '
            f"({error.name} is missing): pip install 'warmget[{provider}]'"
        ) from None
    found: OriginClass = getattr(module, _CLASSES[provider])
    return found


class Registry:
    """Make it inside the running loop. Each origin is used through what `wrap` makes of it
    and of its section's name. Or else `build` makes the origin and its retry policy.
    """

    def __init__(
        self,
        settings: Settings,
        via: str,
        wrap: Callable[[Origin, str], Origin] = lambda origin, _name: origin,
        *,
        build: Callable[[OriginClass, OriginSettings, str], _Built] | None = None,
    ) -> None:
        def wrapped(make: OriginClass, section: OriginSettings, name: str) -> _Built:
            policy = RetryPolicy.of(section)
            return wrap(make(section, via, policy=policy), name), policy

        sections = [settings.origin, *settings.origins.values()]
        names = ["default", *settings.origins]
        classes = [origin_class(section.provider) for section in sections]
        self._members = [
            _Member(section, *(build or wrapped)(make, section, name))
            for name, section, make in zip(names, sections, classes, strict=True)
        ]

    def place_of(self, name: str) -> Place:
        """Where a flat name leads. The empty one, for the service itself, is the default's."""
        member = (name and _claimant(self._members, name)) or self._members[0]
        return Place(member.origin, member.settings.provider, name)

    def find(self, wanted: CloudBucket) -> Place | None:
        """The provider's origin that claims the bucket, or else its first, if it has any."""
        members = [each for each in self._members if each.settings.provider == wanted.provider]
        if not members:
            return None
        return Place((_claimant(members, wanted.bucket) or members[0]).origin, *wanted)

    def policy_of(self, place: Place) -> RetryPolicy:
        return next(member.policy for member in self._members if member.origin is place.origin)

    def pays_at(self, place: Place) -> bool:
        """Whether that origin accepts the charges of requester-pays buckets."""
        return any(
            each.settings.requester_pays for each in self._members if each.origin is place.origin
        )

    async def close(self) -> None:
        for member in self._members:
            await member.origin.close()


def _claimant(members: Iterable[_Member], name: str) -> _Member | None:
    """An exact name wins over a pattern, and an earlier section over a later one."""
    claimants = [
        member
        for member in members
        if any(fnmatchcase(name, pattern) for pattern in member.settings.buckets)
    ]
    return min(claimants, key=lambda member: name not in member.settings.buckets, default=None)
