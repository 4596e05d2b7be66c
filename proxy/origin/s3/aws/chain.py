"""The AWS configuration chain. Importing it is slow, so `identity` does that in a thread."""

import os
from typing import Any

from aiobotocore.config import AioConfig
from aiobotocore.session import AioSession


class ChainSession(AioSession):  # type: ignore[misc]
    """Calls STS and SSO at their own addresses: in a sidecar, AWS_ENDPOINT_URL is the proxy."""

    def __init__(self, proxy: str | None = None) -> None:
        super().__init__()
        if proxy:
            self.set_default_client_config(AioConfig(proxies={"http": proxy, "https": proxy}))
        self.set_config_variable("ignore_configured_endpoint_urls", True)
        # Every other SDK reads AWS_REGION, and it is what ECS and EKS set.
        if region := os.environ.get("AWS_REGION"):
            self.set_config_variable("region", region)

    def create_client(self, service_name: str, *args: Any, **options: Any) -> Any:
        # An address given for this one service is meant for it, and still holds.
        variable = f"AWS_ENDPOINT_URL_{service_name.upper().replace('-', '_')}"
        if not options.get("endpoint_url"):
            options["endpoint_url"] = os.environ.get(variable) or None
        return super().create_client(service_name, *args, **options)
