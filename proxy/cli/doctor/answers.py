"""What an origin's answer to a ListBuckets says about our settings. No I/O and no clock."""

import re
from collections.abc import Iterator
from email.utils import mktime_tz, parsedate_tz

from proxy.cli.doctor.finding import Finding, failure, fine, warning
from proxy.errors import S3Error

CREDENTIALS_REMEDIES = {
    "s3": "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, a profile, or the workload's role",
    "gcs": "set credentials_file, GOOGLE_APPLICATION_CREDENTIALS, or the workload's identity",
    "azure": "set key, sas or connection_string, or the workload's identity",
    "ais": "set token to one that the cluster issued",
}
LOOP_REMEDY = "give the object store's own URL with --origin; only clients should point at warmget"
URL_REMEDY = "check the URL's scheme, host and port, and that the network lets this machine through"

_CLOCK_REMEDY = "set this machine's clock, and keep it right with NTP"
_REFUSED_SKEW_SECONDS = 15 * 60  # by S3
_NOTABLE_SKEW_SECONDS = 60
_BAD_CREDENTIALS = ("ExpiredToken", "InvalidToken", "TokenRefreshRequired")
_NOT_OURS_TO_LIST = ("AccessDenied", "NotImplemented")
# Every refusal by GCS or Azure comes as AccessDenied, and only its message tells them apart.
_UNKNOWN_CALLER = re.compile("credentials|AuthenticationFailed|answered 401")
_REMEDIES_BY_CODE = {
    "LoopDetected": LOOP_REMEDY,
    "RequestTimeTooSkewed": _CLOCK_REMEDY,
    "AuthorizationHeaderMalformed": "set region to the one that the origin expects",
}


def remedy_by_code(error: S3Error) -> str | None:
    """For the failures that mean the same whatever was asked."""
    if "certificate" in error.message:
        return "use the name on its certificate, and set ca_file to its authority's"
    return _REMEDIES_BY_CODE.get(error.code)


def blames_credentials(error: S3Error) -> bool:
    """Whether the origin does not know who we are, so that no permission would help."""
    codes = (*_BAD_CREDENTIALS, "InvalidAccessKeyId", "SignatureDoesNotMatch")
    return error.code in codes or error.status == 401 or bool(_UNKNOWN_CALLER.search(error.message))


def judge_error(error: S3Error, provider: str, *, lacks_credentials: bool) -> Finding:
    text = f"{error.code}: {error.message}"
    if remedy := remedy_by_code(error):
        return failure(text, remedy)
    if (provider, error.code) == ("gcs", "InvalidRequest"):  # reads need no project
        return warning(f"it was not checked ({text})", "set project, or give doctor a bucket")
    if error.code in _NOT_OURS_TO_LIST and not (lacks_credentials or blames_credentials(error)):
        return warning(
            f"it answers, but will not list buckets, so access is not proven ({text})",
            "nothing, if the role is for certain buckets: give doctor one, as s3://BUCKET",
        )
    if error.status in (401, 403) or error.code in _BAD_CREDENTIALS:
        return failure(f"access is refused ({text})", CREDENTIALS_REMEDIES[provider])
    return failure(text, URL_REMEDY)


def judge_clock(date: str, now: float) -> Iterator[Finding]:
    """Nothing, if the origin does not tell its time."""
    if not (moment := parsedate_tz(date)):
        return
    skew = now - mktime_tz(moment)
    if abs(skew) < _NOTABLE_SKEW_SECONDS:
        yield fine("its clock agrees with ours")
    else:
        text = f"our clock is {abs(skew):,.0f} s {'ahead of' if skew > 0 else 'behind'} its clock"
        yield (failure if abs(skew) >= _REFUSED_SKEW_SECONDS else warning)(text, _CLOCK_REMEDY)
