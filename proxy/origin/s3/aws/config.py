"""What the AWS variables and config file say about reaching S3. Our own settings come first."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from proxy.config.settings import OriginSettings
from proxy.errors import StartError
from proxy.origin.http.addresses import is_address
from proxy.origin.s3.endpoint import Style


def follow_aws_config(settings: OriginSettings) -> tuple[OriginSettings, Style]:
    """The settings with AWS's CA bundle filled in, and the style of the endpoint's names."""
    profile = _read_profile(settings.profile)
    s3 = profile["s3"] if isinstance(profile.get("s3"), Mapping) else {}

    def setting(name: str) -> str:
        return str(os.environ.get(f"AWS_{name.upper()}") or profile.get(name) or "")

    if not settings.ca_file and (bundle := setting("ca_bundle")):
        settings = replace(settings, ca_file=Path(bundle).expanduser())
    addressing = settings.addressing
    if addressing == "virtual" and is_address(urlsplit(settings.url or "").hostname or ""):
        raise StartError('addressing = "virtual" needs a host name in the URL, not an IP address.')
    if addressing == "auto" and s3.get("addressing_style") in ("path", "virtual"):
        addressing = s3["addressing_style"]
    dual_stack = setting("use_dualstack_endpoint") or s3.get("use_dualstack_endpoint", "")
    return settings, Style(
        addressing,
        learns=bool(settings.url) and settings.addressing == "auto" and addressing != "virtual",
        fips=setting("use_fips_endpoint").lower() == "true",
        dual_stack=dual_stack.lower() == "true",
    )


def _read_profile(name: str | None) -> Mapping[str, Any]:
    """Not through a session, which is slow to import and which an anonymous origin never opens."""
    path = os.path.expanduser(os.environ.get("AWS_CONFIG_FILE", "~/.aws/config"))
    if not os.path.isfile(path):
        return {}
    from botocore.configloader import load_config
    from botocore.exceptions import BotoCoreError

    try:
        profiles = load_config(path)["profiles"]
    except BotoCoreError:
        return {}  # the credential chain reports it, if the file is needed
    name = name or os.environ.get("AWS_DEFAULT_PROFILE") or os.environ.get("AWS_PROFILE")
    profile: Mapping[str, Any] = profiles.get(name or "default", {})
    return profile
