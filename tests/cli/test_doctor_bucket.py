"""`warmget doctor s3://BUCKET` tries each kind of read, and names the cure for each failure."""

import re

import pytest

from tests.origin.clouds.data_lake import DataLake, kinds_of
from tests.support import emulators
from tests.support.memory_s3 import error_reply
from tests.support.script import IgnoreRange, Says, Status
from tests.support.strict_gcs import StrictGcs

SMALL = ("--cache-size", "1MiB", "--listen", "127.0.0.1:0")
READS = ("a listing works", "a HEAD works", "a ranged GET works")
DENIED = Status(403, "AccessDenied")


@pytest.fixture
def doctor(cli_for, scripted, tmp_path):
    """Gives the report, having checked that its exit status goes with it."""
    scripted.create_bucket("data", versioned=True)
    scripted.put("data", "train/", b"")
    scripted.put("data", "train/a", b"bytes")
    run = cli_for(scripted.url)

    def examine(location="s3://data/train/", config="", origin=scripted.url, cache="cache"):
        (tmp_path / "warmget.toml").write_text(config)
        flags = ("--origin", origin, "--config", "warmget.toml", "--cache-dir", cache, *SMALL)
        result = run("doctor", location, *flags)
        report = result.data.decode()
        assert result.status == int("FAIL" in report), result.errors
        return report

    return examine


def says(report, *texts):
    return all(text in report for text in texts)


def test_a_real_versioned_bucket_passes_and_is_left_alone(
    doctor, seaweed_client, seaweed_credentials, versioned_bucket, monkeypatch
):
    version = seaweed_client.put_object(Bucket=versioned_bucket, Key="a", Body=b"xy")["VersionId"]
    asked = {"location": f"s3://{versioned_bucket}", "origin": seaweed_client.meta.endpoint_url}
    assert says(doctor(**asked), *READS, f"a versioned read works: {version}", "0 failures")
    assert len(seaweed_client.list_object_versions(Bucket=versioned_bucket)["Versions"]) == 1
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "mistaken")
    assert says(doctor(**asked), "a listing fails (SignatureDoesNotMatch", "mend: set AWS_ACCESS")


def test_it_only_reads_and_takes_one_byte(doctor, scripted):
    assert says(doctor(), *READS, "train/a", "a versioned read works: v2")
    assert [call.method for call in scripted.calls] == ["GET", "HEAD", "GET", "GET", "GET"]
    assert scripted.calls[2].headers["Range"] == scripted.calls[4].headers["Range"] == "bytes=0-0"
    assert scripted.calls[4].query["versionId"] == "v2"


@pytest.mark.parametrize(
    ("is_refused", "finding", "remedy"),
    [
        (lambda call: not call.key, "FAIL .*a listing", "s3:ListBucket .*origin.requester_pays"),
        (lambda call: call.key, "FAIL .*a HEAD", "s3:GetObject "),
        (lambda call: "versions" in call.query, "warn .*of versions", "s3:ListBucketVersions"),
        (lambda call: "versionId" in call.query, "warn .*a versioned read", "s3:GetObjectVersion"),
        (
            lambda call: call.headers["x-amz-checksum-mode"],
            "FAIL .*a HEAD",
            "checksum_mode = false",
        ),
    ],
)
def test_a_refusal_names_what_is_missing(
    doctor, scripted, monkeypatch, is_refused, finding, remedy
):
    answer = scripted.answer

    def policed(call, **options):
        return error_reply(403, "AccessDenied") if is_refused(call) else answer(call, **options)

    monkeypatch.setattr(scripted, "answer", policed)
    assert re.search(f"{finding} fails.*\n +mend: .*{remedy}", doctor())


@pytest.mark.parametrize(
    ("fault", "key", "remedy"),
    [
        (Status(400, "PathStyleRequestNotAllowed"), None, 'set origin.addressing = "virtual"'),
        (Status(404, "NoSuchBucket"), None, "check the bucket's name"),
        (Status(301, "PermanentRedirect"), None, "give the endpoint of the bucket's region"),
        (Status(403, "InvalidObjectState"), "train/a", "restore the object"),
        (Status(400, "KMS.DisabledException"), "train/a", "allow kms:Decrypt"),
        (IgnoreRange(), "train/a", "let the Range header through"),
    ],
)
def test_a_failure_names_its_cure(doctor, scripted, fault, key, remedy):
    scripted.fail(fault, method="GET", key=key, times=9)
    assert f"mend: {remedy}" in doctor()


def test_an_unreachable_origin_suggests_a_proxy(doctor, closed_url):
    assert "set origin.proxy" in doctor(origin=closed_url)


def test_a_named_object_is_read_even_if_listing_is_denied(doctor, scripted):
    scripted.fail(DENIED)
    assert says(doctor("s3://data/train/a"), "a listing fails", "a ranged GET works")


def test_what_was_not_tried_is_said(doctor, scripted):
    assert "reads were not tried" in doctor("s3://data/nothing/")
    scripted.put("plain", "empty", b"")
    assert says(doctor("plain"), "GET was not tried", "a versioned read was not tried")


def test_a_quoted_secret_is_not_shown(doctor, scripted):
    scripted.fail(Says(b"<Error><Message>dummy-secret?</Message></Error>", 403))
    assert "(secret)?" in doctor()


def test_a_local_name_leads_to_its_backend_and_a_scheme_needs_an_origin(doctor):
    assert says(doctor("ais://train", '[buckets.train]\nbackend_bck = "s3://data"'), *READS)
    assert says(doctor("gs://data"), "FAIL  gs://data: no origin", 'provider = "gcs"')


def test_a_backend_that_was_set_at_run_time_is_followed(doctor, world):
    world.set_props({"backend_bck": "s3://data"}, "train")
    assert says(doctor("train", cache=world.settings.cache.dir), *READS)


def test_a_bucket_at_gcs_is_tried(doctor):
    with emulators.running_gcs(StrictGcs) as gcs:
        with emulators.gcs_client(gcs.url).create_bucket("abc").blob("a").open("wb") as file:
            file.write(b"bytes")
        config = f'[origins.g]\nprovider = "gcs"\nurl = "{gcs.url}"\nanonymous = true'
        assert says(doctor("gs://abc", config), *READS, "a versioned read works", "0 failures")
        gcs.payer = "someone"
        assert "set origin.requester_pays = true and project" in doctor("gs://abc", config)


def test_a_container_at_azure_is_tried(doctor):
    with emulators.serving(DataLake) as lake:
        lake.kinds = kinds_of(["train/a"])
        config = f'[origins.a]\nprovider = "azure"\nurl = "{lake.url}/account"\n'
        assert says(doctor("az://abc", config + 'sas = "st=1&sig=x"'), *READS, "0 failures")
        assert "Storage Blob Data Reader" in doctor("az://abc", config + 'sas = "sig=x"')
