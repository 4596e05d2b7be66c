"""Checking signatures quickly enough for the hit lane.

For a second at a time, a client's requests differ only in their path, their signature and a few
header values. All else is parsed and checked once, and kept as a template: the canonical request,
with holes. Each request fills the holes and has its own signature computed. No verdict is kept.
"""

import operator
from collections.abc import Callable, Sequence
from functools import lru_cache
from hmac import compare_digest
from typing import NamedTuple

from proxy.origin.sigv4 import SigningKey
from proxy.server.access.claim import PAYLOAD_HEADER, Claim, Message, read_claim
from proxy.server.access.grant import Grant
from proxy.server.access.keyring import Keyring, canonical_forms
from proxy.server.http.target import parse_query
from proxy.server.lane.patterns import Values

_HOLE = "\0"  # which no request's head can hold
_SIGNATURE_LENGTH = 64
_FIXED_HEADERS = ("authorization", "x-amz-date", PAYLOAD_HEADER)


class Layout:
    """Where each of a request's headers stands among its values."""

    def __init__(self, names: Sequence[str]) -> None:
        self.places = {name: place for place, name in enumerate(names)}
        fixed = [self.places[name] for name in _FIXED_HEADERS if name in self.places]
        self.fixed = operator.itemgetter(*fixed) if len(fixed) == len(_FIXED_HEADERS) else None


class _Template(NamedTuple):
    before_path: bytes
    after_path: bytes  # with `%b` for each signed header's value
    values: Callable[[Values], tuple[bytes, ...]]
    key: SigningKey
    claim: Claim
    grant: Grant


class SignatureChecker:
    def __init__(self, keyring: Keyring) -> None:
        self._keyring = keyring
        self._template = lru_cache(maxsize=2**10)(self._make_template)

    def verify(
        self,
        method: bytes,
        path: bytes,
        query: bytes,
        layout: Layout,
        headers: Values,
        now: float,
    ) -> Grant:
        """As `Keyring.verify`, which has the last word on whatever fits no template."""
        if layout.fixed:
            authorization, date, payload_hash = layout.fixed(headers)
            preamble = authorization[:-_SIGNATURE_LENGTH]
            if template := self._template(method, query, layout, preamble, date, payload_hash):
                before_path, after_path, values, key, claim, grant = template
                canonical = before_path + path + after_path % values(headers)
                expected = key.signature(claim.timestamp, canonical.decode()).encode()
                is_timely = claim.valid_from <= now <= claim.valid_until
                if is_timely and compare_digest(expected, authorization[-_SIGNATURE_LENGTH:]):
                    return grant
        texts = {name: headers[place].decode().strip() for name, place in layout.places.items()}
        message = Message(method.decode(), path.decode(), parse_query(query.decode()), texts)
        return self._keyring.verify(message, now).grant

    def _make_template(
        self,
        method: bytes,
        query: bytes,
        layout: Layout,
        preamble: bytes,
        date: bytes,
        payload_hash: bytes,
    ) -> _Template | None:
        if not preamble.endswith((b" Signature=", b",Signature=")):
            return None
        blank = Message(
            method.decode(),
            _HOLE,
            parse_query(query.decode()),
            dict.fromkeys(layout.places, _HOLE),
        )
        texts = (preamble.decode() + _HOLE, date.decode().strip(), payload_hash.decode().strip())
        fixed = dict(zip(_FIXED_HEADERS, texts, strict=True))
        claim = read_claim(blank._replace(headers={**blank.headers, **fixed}))
        names = sorted(claim.signed_headers)
        if len(layout.places.keys() & names) != len(names):  # one is absent, or named twice
            return None
        before_path, _, after_path = next(canonical_forms(blank, claim)).partition(_HOLE)
        template = after_path.replace("%", "%%").replace(_HOLE, "%b").encode()
        values = operator.itemgetter(*[layout.places[name] for name in names])
        key, grant = self._keyring.look_up(claim)
        return _Template(before_path.encode(), template, values, key, claim, grant)
