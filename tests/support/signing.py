"""Client keys for a `World`, and requests signed by botocore for a bare client to send."""

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

KEYS = {
    name: {"access_key": name, "secret_key": f"{name}-secret", **limits}
    for name, limits in {
        "admin": {"admin": True},
        "writer": {},
        "reader": {"read_only": True},
        "limited": {"buckets": ("data",)},
    }.items()
}


def signed(url, method, target, headers=None, body=b"", *, key="admin", region="us-east-1"):
    """The headers to send, Host among them."""
    request = AWSRequest(
        method, url + target, {"Host": url.partition("//")[2], **(headers or {})}, body
    )
    credentials = Credentials(key, f"{key}-secret")
    S3SigV4Auth(credentials, "s3", region).add_auth(request)
    return dict(request.headers)


def ask(world, method, target, headers=None, body=b"", **signer):
    headers = signed(world.url, method, target, headers, body, **signer)
    return world.request(method, target, headers, body or None)
