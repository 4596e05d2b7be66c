from urllib.parse import quote

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from botocore.utils import percent_encode_sequence
from hypothesis import given
from hypothesis import strategies as st

from proxy.origin import sigv4

WORDS = st.text("abcXYZ019+/=", min_size=1, max_size=80)
PATHS = st.lists(st.text() | st.sampled_from(["..", ".", "", "%2F", "a+b"])).map(
    lambda segments: "/" + "/".join(segments)
)
HEADERS = st.lists(
    st.tuples(
        st.sampled_from(["x-amz-meta-a", "X-Amz-Meta-A", "x-amz-meta-a-b", "Range", "If-Match"]),
        st.text('ab, \t"é=;', max_size=12),
    )
)


@given(
    method=st.sampled_from(["GET", "HEAD", "PUT", "POST", "DELETE"]),
    path=PATHS,
    query=st.lists(st.tuples(st.text(min_size=1), st.text())),
    headers=HEADERS,
    keys=st.tuples(WORDS, WORDS, st.none() | WORDS),
    region=st.sampled_from(["us-east-1", "eu-west-3", "auto"]),
    payload_hash=st.sampled_from([sigv4.EMPTY_PAYLOAD, sigv4.UNSIGNED_PAYLOAD]),
)
def test_signs_as_botocore_does(method, path, query, headers, keys, region, payload_hash):
    request = AWSRequest(method, f"http://s3.test{quote(path)}?{percent_encode_sequence(query)}")
    for name, value in headers:
        request.headers[name] = value
    signer = S3SigV4Auth(Credentials(*keys), "s3", region)
    signer.payload = lambda _: payload_hash
    signer.add_auth(request)

    added = sigv4.sign(
        method,
        sigv4.encode_path(path),
        sigv4.canonical_query(query),
        [("Host", "s3.test"), *headers],
        payload_hash,
        credentials=sigv4.Credentials(*keys),
        region=region,
        timestamp=request.headers["X-Amz-Date"],
    )

    assert "Authorization" in dict(added)
    assert dict(added) == {name: request.headers[name] for name, _ in added}


def test_a_timestamp_is_in_utc():
    assert sigv4.format_timestamp(86400 + 3661) == "19700102T010101Z"


def test_bytes_that_are_not_utf8_keep_their_value():
    assert sigv4.encode_path(b"/\xff".decode(errors="surrogateescape")) == "/%FF"


def test_credentials_do_not_print_their_secrets():
    assert "hidden" not in repr(sigv4.Credentials("id", "hidden", "hidden"))
