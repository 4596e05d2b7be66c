"""AIStore's name for a bucket, and ours."""

import msgspec

from proxy.cache.buckets.buckets import Buckets
from proxy.freshness.names import PROVIDERS, SCHEMES
from proxy.server.ais.call import invalid
from proxy.server.ais.errors import unsupported
from proxy.server.http.target import check_bucket_name

_AIS_PROVIDERS = {"s3": "aws", "gs": "gcp", "az": "azure", "ais": "ais"}


class BucketName(msgspec.Struct, frozen=True):
    name: str = ""
    provider: str = ""
    namespace: str | dict[str, str] | None = None

    @property
    def scheme(self) -> str:
        """Raises `RequestError` for a place that warmget cannot have."""
        namespace = self.namespace or ""
        if any(namespace.values()) if isinstance(namespace, dict) else namespace.strip("@#"):
            raise unsupported("namespaces")
        if provider := PROVIDERS.get(self.provider or "ais"):
            return SCHEMES[provider]
        raise unsupported(f"the provider {self.provider!r}")

    @property
    def cloud(self) -> str:
        """The provider, as AIStore spells it."""
        return _AIS_PROVIDERS[self.scheme]

    @property
    def url(self) -> str:
        return f"{self.cloud}://{self.name}"

    def as_local(self) -> str:
        """Our name for it once it has a backend; until then it may lead nowhere."""
        if self.scheme != "ais":
            raise invalid("Only a local name, with the provider ais, can have a backend.")
        check_bucket_name(self.name)
        return self.name

    def among(self, buckets: Buckets) -> str:
        """Our name for it. Raises `RequestError`."""
        check_bucket_name(self.name)
        return buckets.name_for(self.scheme, self.name)
