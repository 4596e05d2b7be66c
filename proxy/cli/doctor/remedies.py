"""What cures a failed call on a bucket: a setting or a permission. No I/O."""

import re
from enum import StrEnum

from proxy.cli.doctor.answers import (
    CREDENTIALS_REMEDIES,
    URL_REMEDY,
    blames_credentials,
    remedy_by_code,
)
from proxy.config.settings import OriginSettings
from proxy.errors import ObjectChangedError, S3Error


class Step(StrEnum):
    LISTING = "a listing"
    HEAD = "a HEAD"
    RANGE = "a ranged GET"
    VERSION_LISTING = "a listing of versions"
    VERSION = "a versioned read"


_LISTINGS = (Step.LISTING, Step.VERSION_LISTING)
_S3_ACTIONS = {
    Step.LISTING: "s3:ListBucket on the bucket",
    Step.HEAD: "s3:GetObject on its objects",
    Step.RANGE: "s3:GetObject on its objects",
    Step.VERSION_LISTING: "s3:ListBucketVersions on the bucket",
    Step.VERSION: "s3:GetObjectVersion on its objects",
}
_PATH_STYLE = re.compile("path.?style|virtual.?host|SecondLevelDomain|InvalidPathAccess", re.I)
_UNREACHABLE = re.compile("could not be reached|did not answer")


def remedy_for(error: S3Error, step: Step, settings: OriginSettings, *, is_unsigned: bool) -> str:
    text = f"{error.code}: {error.message}"
    if remedy := remedy_by_code(error) or _remedy_by_words(text, settings):
        return remedy
    if error.code == "NoSuchBucket":
        return "check the bucket's name, and that url or buckets sends it to the right origin"
    if error.code == "InvalidObjectState":
        return "restore the object from its archive, or give a prefix whose objects are not in one"
    if isinstance(error, ObjectChangedError) or error.code in ("NoSuchKey", "NoSuchVersion"):
        return "run this again, since the object may just have changed, or name another"
    if blames_credentials(error) or (is_unsigned and error.status in (401, 403)):
        unless = "unset anonymous, and " if settings.anonymous else ""
        return unless + CREDENTIALS_REMEDIES[settings.provider]
    if error.status in (401, 403):
        return _permission(step, settings)
    if error.code == "SlowDown":
        return "run this again later: the origin is throttling requests"
    if error.status == 501:
        return "do without it: the origin does not offer this call"
    if error.status == 400 and settings.provider == "gcs" and not settings.requester_pays:
        return "if it is a requester-pays bucket, set origin.requester_pays = true and project"
    if error.status == 400 and step is Step.HEAD:
        return "see the ranged GET: the answer to a HEAD has no body to give a reason"
    return URL_REMEDY


def _remedy_by_words(text: str, settings: OriginSettings) -> str | None:
    """Stores have no common codes for these."""
    if "forward proxy" in text:
        return "check origin.proxy and its password, and that the proxy allows the origin's host"
    if "does not resolve" in text and settings.url and settings.addressing == "virtual":
        return (
            'check the URL\'s host; if buckets have no names in DNS, set origin.addressing = "path"'
        )
    if _UNREACHABLE.search(text):
        if settings.proxy:
            return f"check origin.proxy; {URL_REMEDY}"
        return f"{URL_REMEDY}; if the network needs a forward proxy, set origin.proxy"
    if _PATH_STYLE.search(text):
        return 'set origin.addressing = "virtual", with a host name in the URL'
    if "redirect" in text:
        return "give the endpoint of the bucket's region as the URL, or no URL for AWS"
    if re.search(r"\bkms\b", text, re.I):
        return "allow kms:Decrypt on the object's key, and see that the key is enabled"
    if re.search("Server Side Encryption|customer.?(provided|encryption)", text, re.I):
        return "read it with the client's own key, uncached: warmget holds no customer's keys"
    return None


def _permission(step: Step, settings: OriginSettings) -> str:
    match settings.provider:
        case "s3":
            remedy = f"allow {_S3_ACTIONS[step]}"
            if not settings.requester_pays:
                remedy += "; for a requester-pays bucket, set origin.requester_pays = true"
            if settings.url and settings.addressing != "virtual" and step is Step.LISTING:
                remedy += '; if the store refuses path style, set origin.addressing = "virtual"'
            return remedy
        case "gcs":
            action = "list" if step in _LISTINGS else "get"
            payer = ", and serviceusage.services.use on the project" * settings.requester_pays
            return f"grant storage.objects.{action}, as roles/storage.objectViewer does{payer}"
        case "azure":
            return (
                "grant the role Storage Blob Data Reader, or a SAS with r and l, and see that the "
                "account's firewall lets this machine in"
            )
    return f"give the token {'LIST-OBJECTS' if step in _LISTINGS else 'GET and HEAD-OBJECT'}"
