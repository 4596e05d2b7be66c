"""What an S3 request would do, and whether a grant covers it. No I/O."""

from urllib.parse import unquote

from proxy.freshness.latest import QUERY_NAMES
from proxy.origin.sigv4 import Pairs
from proxy.server.access.grant import Grant, denied
from proxy.server.http.target import READ_METHODS, Target
from proxy.server.s3.object_read import SIGNATURE_PARAMETERS

_SELECT_PARAMETERS = {"select", "select-type", "x-id", *QUERY_NAMES, *SIGNATURE_PARAMETERS}
_POLICY_RESOURCES = frozenset({"policy", "acl", "publicaccessblock", "ownershipcontrols"})
# Each of these settings names, in its body, a second bucket for the origin to write to.
_EXPORTING_RESOURCES = frozenset({"replication", "logging", "inventory", "analytics"})
# These give nothing to anyone but the owners, and many tools send one with every upload.
_OWNER_ACLS = ("", "private", "bucket-owner-read", "bucket-owner-full-control")
_HARMLESS_VALUES = {
    "x-amz-acl": _OWNER_ACLS,
    "x-goog-acl": _OWNER_ACLS,
    "x-amz-object-ownership": ("BucketOwnerEnforced",),
}


def authorise(grant: Grant, method: str, target: Target, query: Pairs, headers: Pairs) -> None:
    """Raises `RequestError`. The pairs keep their repeats, since an origin may heed any of them."""
    parameters = [(name.lower(), value) for name, value in query]
    # S3 takes an `x-amz-` header from the query too, which is how presigned URLs carry them.
    fields = [*parameters, *((name.lower(), value.strip()) for name, value in headers)]
    resources = {name for name, _ in parameters}
    write = not _is_read(method, target, resources) or "x-http-method-override" in dict(fields)
    if write or not lists_buckets(method, target):
        grant.require(target.bucket, target.key, write=write)
    if not write:
        return
    if not grant.changes_policy and _changes_policy(resources, fields):
        raise denied("Changing a policy or an ACL needs server.allow_policy_changes.")
    if grant.buckets is not None:
        if resources & _EXPORTING_RESOURCES:
            raise denied("Where buckets are limited, a setting cannot name another bucket.")
        _require_sources(grant, fields)


def lists_buckets(method: str, target: Target) -> bool:
    return method == "GET" and not target.bucket


def _is_read(method: str, target: Target, resources: set[str]) -> bool:
    if method == "POST":
        return bool(target.key) and "select" in resources and resources <= _SELECT_PARAMETERS
    return method in READ_METHODS


def _changes_policy(resources: set[str], fields: Pairs) -> bool:
    return bool(resources & _POLICY_RESOURCES) or any(
        name.startswith("x-amz-grant-") or value not in _HARMLESS_VALUES.get(name, (value,))
        for name, value in fields
    )


def _require_sources(grant: Grant, fields: Pairs) -> None:
    """An access point's ARN does not say which bucket is behind it, and so matches none."""
    for name, value in fields:
        is_rename = name == "x-amz-rename-source"
        if is_rename or name in ("x-amz-copy-source", "x-goog-copy-source"):
            # Origins differ on whether `?versionId` is cut off before decoding, or at all.
            for source in (unquote(value), unquote(value.partition("?")[0])):
                bucket, slash, key = source.removeprefix("/").partition("/")
                if slash or not is_rename:  # a bare name is renamed within its own bucket
                    grant.require(bucket, key)
