"""Where each name leads: a flat one, a qualified one, or a local name with a backend."""

from collections.abc import Iterator

from proxy.config.settings import Settings
from proxy.errors import RequestError
from proxy.freshness.names import CloudBucket, split_qualified, split_url
from proxy.freshness.properties import BACKEND
from proxy.origin.registry import Place, Registry
from proxy.store.properties import PropertyFile


class Namespace:
    def __init__(self, settings: Settings, origins: Registry, file: PropertyFile) -> None:
        self._configured = settings.buckets
        self._origins = origins
        self._file = file

    def backend_of(self, name: str) -> CloudBucket | None:
        values = {**self._configured.get(name, {}), **self._file.buckets().get(name, {})}
        return split_url(str(values.get(BACKEND, "")))

    def locate(self, name: str) -> Place:
        """A backend is looked for among the origins alone, so names cannot form a chain."""
        wanted = self.backend_of(name) or split_qualified(name)
        if wanted is None:
            return self._origins.place_of(name)
        # With no such origin, the default one is asked for `gs:abc`, and never for `abc`.
        return self._origins.find(wanted) or self._origins.place_of("")._replace(
            bucket=wanted.qualified
        )

    def name_for(self, wanted: CloudBucket) -> str:
        """Raises `RequestError` if no origin could have the bucket."""
        if wanted.provider == "ais" and self.backend_of(wanted.bucket):
            return wanted.bucket
        place = self._origins.find(wanted)
        if place is None:
            local = "is not a local name, and " if wanted.provider == "ais" else "cannot be read: "
            message = f'{wanted} {local}no origin has provider = "{wanted.provider}".'
            raise RequestError(404, "NoSuchBucket", message)
        return self._usual_name(place)

    def names_of(self, place: Place) -> set[str]:
        """The bucket's usual name, and every local name that it backs."""
        return {name for name in self._candidates(place) if self._leads(name, place)}

    def _candidates(self, place: Place) -> Iterator[str]:
        yield self._usual_name(place)
        for name in {*self._configured, *self._file.buckets()}:
            if self.backend_of(name):
                yield name

    def _usual_name(self, place: Place) -> str:
        if self._leads(place.bucket, place):
            return place.bucket
        return CloudBucket(place.provider, place.bucket).qualified

    def _leads(self, name: str, place: Place) -> bool:
        return self.locate(name).source == place.source
