"""Credentials, failures and secrets. Every chain here ends at a file or a loopback server."""

import json
import logging
import socket
import ssl
import traceback
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler

import pytest
import trustme
from azure.storage.blob import generate_container_sas
from google.auth.credentials import AnonymousCredentials

from proxy.config.settings import OriginSettings
from proxy.errors import NotFoundError, OriginError, StartError
from proxy.origin.gcs.credentials import Credentials
from proxy.origin.protocol import Call, ObjectRef
from tests.support.emulators import AZURE_ACCOUNT, AZURE_KEY, serving


class Tokens(BaseHTTPRequestHandler):
    """Gives out numbered tokens. As a store, it has no blob, and notes who asked."""

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.server.issued = getattr(self.server, "issued", 0) + 1
        token = {"access_token": f"token-{self.server.issued}", "expires_in": 3600}
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(token).encode())

    def do_HEAD(self):
        self.server.shown = self.headers["Authorization"]
        self.send_response(404)
        self.send_header("x-ms-error-code", "BlobNotFound")
        self.end_headers()


async def test_googles_default_credentials_are_used_and_renewed(
    make_origin, strict_gcs, strict_gcs_backend, tmp_path, monkeypatch
):
    strict_gcs_backend.put("key", b"x")
    with serving(Tokens) as tokens:
        account = {
            "type": "service_account",
            "project_id": "warmget",
            "client_email": "reader@warmget.invalid",
            "private_key": trustme.CA(key_type=trustme.KeyType.RSA)
            .private_key_pem.bytes()
            .decode(),
            "token_uri": tokens.url,
        }
        (tmp_path / "account.json").write_text(json.dumps(account))
        monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(tmp_path / "account.json"))
        origin = make_origin(strict_gcs_backend.settings, anonymous=False)
        for strict_gcs.token in ("token-1", "token-1", "token-2"):
            assert (await origin.head(ObjectRef("data", "key"))).attributes.size == 1
        assert tokens.issued == 2


async def test_a_local_source_of_googles_tokens_is_not_asked_through_the_proxy(monkeypatch):
    with serving(Tokens) as tokens:

        class Local(AnonymousCredentials):
            def refresh(self, request):
                request(tokens.url, method="POST", body=b"x")

        monkeypatch.setattr("google.auth.default", lambda _: (Local(), None))
        await Credentials(OriginSettings(provider="gcs", proxy="http://127.0.0.1:1")).headers()
        assert tokens.issued == 1


async def test_a_missing_credentials_file_is_a_refusal(make_origin, strict_gcs_backend, tmp_path):
    changes = {"anonymous": False, "credentials_file": tmp_path / "missing.json"}
    with pytest.raises(OriginError, match=r"AccessDenied.*Google credentials"):
        await make_origin(strict_gcs_backend.settings, **changes).head(ObjectRef("data", "key"))


async def test_azures_default_chain_is_used(make_origin, tmp_path, monkeypatch):
    authority, server, client = (
        trustme.CA(),
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER),
        tmp_path / "ca",
    )
    authority.issue_cert("127.0.0.1").configure_cert(server)
    authority.cert_pem.write_to_path(client)
    trusting = ssl.create_default_context(cafile=client)
    monkeypatch.setattr("aiohttp.connector._SSL_CONTEXT_VERIFIED", trusting)
    with serving(Tokens, tls=server) as tokens:
        monkeypatch.setenv("AZURE_TOKEN_CREDENTIALS", "EnvironmentCredential")  # and no other
        monkeypatch.setenv("AZURE_AUTHORITY_HOST", tokens.url)
        for name in ("AZURE_TENANT_ID", "AZURE_CLIENT_ID", "AZURE_CLIENT_SECRET"):
            monkeypatch.setenv(name, "dummy")
        origin = make_origin({"provider": "azure", "url": f"{tokens.url}/account"}, ca_file=client)
        with pytest.raises(NotFoundError):
            await origin.head(ObjectRef("data", "key"))
        assert tokens.shown == "Bearer token-1"


async def test_a_sas_gives_its_rights_and_is_never_shown(make_origin, azure_backend, caplog):
    caplog.set_level(logging.DEBUG)
    azure_backend.put("key", b"x")
    bucket, expiry = azure_backend.bucket, datetime.now(UTC) + timedelta(hours=1)
    sas = generate_container_sas(AZURE_ACCOUNT, bucket, AZURE_KEY, permission="r", expiry=expiry)
    origin = make_origin(azure_backend.settings, key=None, sas=sas)
    assert (await origin.head(ObjectRef(bucket, "key"))).attributes.size == 1
    async with origin.relay(Call("PUT", bucket, "key", body=b"y")) as answer:
        refusal = b"".join([chunk async for chunk in answer.body]).decode()
    assert "AccessDenied" in refusal
    signature = sas.partition("sig=")[2][:12]
    assert signature not in refusal + caplog.text + origin.source(bucket)


async def test_a_connection_string_signs_in_or_is_refused_unquoted(make_origin, azure_backend):
    azure_backend.put("key", b"x")
    endpoint = azure_backend.settings["url"]
    text = f"AccountName={AZURE_ACCOUNT};AccountKey={AZURE_KEY};BlobEndpoint={endpoint}"
    origin = make_origin({"provider": "azure", "connection_string": text})
    assert (await origin.head(ObjectRef(azure_backend.bucket, "key"))).attributes.size == 1
    with pytest.raises(StartError, match="connection_string") as caught:
        make_origin({"provider": "azure", "connection_string": "hunter2"})
    assert "hunter2" not in str(caught.value)


async def test_a_key_that_azure_would_change_is_refused(make_origin, azure_backend):
    azure_backend.put("key", b"x")
    origin = make_origin(azure_backend.settings)
    for key in ("a/../key", "./key", "key.", "a\\key", "/key"):
        with pytest.raises(OriginError, match="InvalidArgument"):
            await origin.head(ObjectRef(azure_backend.bucket, key))


async def test_a_retried_write_says_so(make_origin, strict_gcs, strict_gcs_backend):
    origin = make_origin(strict_gcs_backend.settings, retries=1)
    for strict_gcs.failures, outcome in [
        ([], (200, False)),
        ([429], (200, True)),
        ([503, 503], (503, True)),
        ([403], (403, False)),
    ]:
        async with origin.relay(Call("PUT", "data", "key", body=b"x")) as answer:
            assert (answer.status, answer.was_resent) == outcome


@pytest.mark.parametrize(
    "settings",
    [{"provider": "gcs", "anonymous": True}, {"provider": "azure", "sas": "sig=hunter2"}],
)
async def test_a_silent_origin_times_out(make_origin, settings):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}/account"
        with pytest.raises(OriginError, match="GatewayTimeout") as caught:
            await anext(make_origin(settings, url=url, read_timeout=0.05).list("data", ""))
    assert "sig=hunter2" not in "".join(traceback.format_exception(caught.value))
