"""The calls about buckets."""

from proxy.errors import OriginError
from proxy.origin.facade.cloud import Cloud, Query, not_implemented
from proxy.origin.facade.documents import answer, document
from proxy.origin.facade.labels import timestamp
from proxy.origin.facade.request import Request
from proxy.origin.protocol import Answer

LIST_PARAMETERS = frozenset({"prefix", "max-buckets"})


async def list_buckets(cloud: Cloud, request: Request) -> Answer:
    """All of them, on one page."""
    buckets = [
        ("Bucket", [("Name", name), ("CreationDate", timestamp(created))])
        for name, created in sorted((await cloud.buckets()).items())
        if name.startswith(request.query.get("prefix", ""))
    ]
    return document("ListAllMyBucketsResult", [("Buckets", buckets)])


async def head_bucket(cloud: Cloud, request: Request) -> Answer:
    await require_bucket(cloud, request.ref.bucket)
    return answer()


async def get_location(cloud: Cloud, request: Request) -> Answer:
    """S3's default region: a client would refuse the name of another cloud's."""
    await require_bucket(cloud, request.ref.bucket)
    return document("LocationConstraint", "")


async def create_bucket(cloud: Cloud, request: Request) -> Answer:
    """Some clients try this before every upload, and go on if the bucket is there already."""
    try:
        await require_bucket(cloud, request.ref.bucket)
    except OriginError as error:
        if error.code == "NoSuchBucket":
            raise not_implemented("creating buckets") from None
        raise
    raise OriginError(409, "BucketAlreadyOwnedByYou", "The bucket exists already.")


async def require_bucket(cloud: Cloud, bucket: str) -> None:
    """By a listing, which a role for objects alone may ask for."""
    await cloud.page(bucket, Query("", limit=1))
