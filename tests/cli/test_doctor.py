"""`warmget doctor` finds each fault, says how to mend it, and changes nothing."""

import os
import re
import resource
import subprocess
import time
from email.utils import formatdate

import pytest

from proxy.cli.demo.proxy_process import THIS_WARMGET
from proxy.cli.doctor.answers import judge_clock
from tests.support.script import Says, Status

BUCKETS = Says(b"<ListAllMyBucketsResult/>")
SMALL = ("--cache-dir", "cache", "--cache-size", "1MiB", "--listen", "127.0.0.1:0")


@pytest.fixture
def doctor(cli_for, scripted):
    """Gives the report, having checked that its exit status and its advice go with its findings."""
    run = cli_for(scripted.url)

    def examine(*flags):
        result = run("doctor", "--origin", scripted.url, *SMALL, *flags)
        report = result.data.decode()
        assert result.status == int("FAIL" in report), result.errors
        assert not re.search(r"^(FAIL|warn) .*\n(?! +mend: \w)", report, re.MULTILINE)
        assert os.environ.get("AWS_SECRET_ACCESS_KEY", "unset") not in report + result.errors
        return report

    return examine


def files_in(folder):
    return {path: path.stat().st_mtime_ns for path in [folder, *folder.rglob("*")]}


def test_a_real_origin_takes_the_right_secret_and_no_other(
    doctor, seaweed_client, seaweed_credentials, monkeypatch, tmp_path
):
    origin = ("--origin", seaweed_client.meta.endpoint_url)
    report = doctor(*origin)
    assert all(text in report for text in ("lets us in", "clock agrees", "0 failures"))
    assert not (tmp_path / "cache").exists()
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "mistaken")
    assert "FAIL  origin: access is refused (SignatureDoesNotMatch" in doctor(*origin)


@pytest.mark.parametrize(
    ("answer", "finding"),
    [
        (Status(403, "AccessDenied"), "warn  origin: it answers, but will not list"),
        (Status(403, "RequestTimeTooSkewed"), "mend: set this machine's clock"),
        (Status(508, "LoopDetected"), "mend: give the object store's own URL"),
        (Says(b"<html>Log in</html>"), "answers, but not as an object store"),
        (Says(b"<Error><Message>dummy-secret?</Message></Error>", 401), "(401: (secret)?)"),
    ],
)
def test_an_origins_answer_is_explained(doctor, scripted, answer, finding):
    scripted.fail(answer)
    assert finding in doctor()


def test_missing_credentials_fail_only_if_the_origin_wants_some(doctor, scripted, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    scripted.fail(BUCKETS)
    assert re.search("warn  origin: no AWS credentials.*0 failures", doctor(), re.DOTALL)
    scripted.fail(Status(403, "AccessDenied"))
    assert "FAIL  origin: access is refused" in doctor()


def test_every_origin_is_checked_and_an_unknown_authority_is_named(
    doctor, make_world, certificates, closed_url, scripted, tmp_path
):
    url = make_world(server=certificates.server).url
    scripted.fail(BUCKETS, times=2)
    (tmp_path / "warmget.toml").write_text(
        f'[origins.gone]\nurl = "{closed_url}"\n[origins.unknown]\nurl = "{url}"\n'
        f'[origins.known]\nurl = "{url}"\nca_file = "{certificates.ca_file}"\n'
    )
    report = doctor("--config", "warmget.toml")
    assert re.search("FAIL  origins.gone: .*could not be reached", report)
    assert re.search("FAIL  origins.unknown: .*not trusted.*\n.*ca_file", report)
    assert f"ok    origins.known: {url} answers with a trusted certificate" in report


@pytest.mark.parametrize(
    ("section", "finding"),
    [
        ('provider = "gcs"\nanonymous = true', "warn  origins.cloud: it was not checked"),
        ('provider = "azure"\naccount = "acc"\nkey = "a2V5"', "FAIL  origins.cloud: access is"),
    ],
)
def test_a_cloud_fails_for_a_wrong_key_and_not_for_want_of_a_project(
    doctor, scripted, tmp_path, section, finding
):
    scripted.fail(Says(b"", 403, {"x-ms-error-code": "AuthenticationFailed"}), times=2)
    (tmp_path / "warmget.toml").write_text(f'[origins.cloud]\nurl = "{scripted.url}"\n{section}')
    assert finding in doctor("--config", "warmget.toml")


def test_a_bad_setting_a_taken_port_and_a_loop_fail(doctor, scripted):
    assert "FAIL  config: --cache-size" in doctor("--cache-size", "lots")
    report = doctor("--listen", scripted.url.replace("http://127.0.0.1", "localhost"))
    assert "is warmget's own address" in report
    assert "FAIL  listener" in doctor("--listen", scripted.url.removeprefix("http://"))
    assert scripted.calls == []


def test_a_directory_that_cannot_be_the_cache_is_named_and_left_alone(doctor, tmp_path):
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache" / "thesis").touch()
    before = files_in(tmp_path)
    assert re.search("FAIL  cache: .*holds other files", doctor())
    assert "thesis is not a directory" in doctor("--cache-dir", "cache/thesis/below")
    assert "warn  cache: the disk has room for" in doctor("--cache-size", "9000TB")
    assert files_in(tmp_path) == before


def test_a_running_server_is_no_failure_and_its_cache_is_left_alone(doctor, world):
    world.warm("key", b"x")
    world.origin.fail(BUCKETS, times=2)
    cache = world.settings.cache.dir
    flags = ("--cache-dir", cache, "--listen", world.url.removeprefix("http://"))
    assert re.search("a running server is using.*is taken.*0 failures", doctor(*flags), re.DOTALL)
    world.stop()
    before = files_in(cache)
    assert "is writable" in doctor(*flags)
    assert files_in(cache) == before


def test_too_few_descriptors_fail(scripted, tmp_path):
    result = subprocess.run(
        [*THIS_WARMGET, "doctor", "--origin", scripted.url, *SMALL],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 256)),
    )
    assert result.returncode == 1
    assert re.search("FAIL  descriptors: 256 open files.*\n.*ulimit", result.stdout)


@pytest.mark.parametrize(("skew", "level"), [(5, "ok"), (-300, "warn"), (1000, "FAIL")])
def test_a_wrong_clock_fails_once_s3_would_refuse_it(skew, level):
    now = time.time()
    assert [each.level for each in judge_clock(formatdate(now + skew, usegmt=True), now)] == [level]
