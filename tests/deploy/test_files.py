"""Every shipped file fits its schema, and gives warmget words and settings that it accepts."""

import re
import shlex

import kubernetes_validate
import pytest
import typer

from proxy.cli.main import app, run
from proxy.config.load import load_settings
from tests.deploy import shipped
from tests.deploy.shipped import CONFIG, container_in, documents, pod_in, variables_of

OLDEST_KUBERNETES = "1.29"
SERVERS = ["kubernetes/job.yaml", "kubernetes/daemonset.yaml", "fleet/nodes.yaml"]
(KUSTOMIZATION,) = documents("fleet/kustomization.yaml")
MANIFESTS = [
    *(f"kubernetes/{path.name}" for path in sorted(CONFIG.glob("kubernetes/*.yaml"))),
    *(f"fleet/{name}" for name in KUSTOMIZATION["resources"]),
]


def settings_of(words, variables):
    """What `warmget WORDS` would serve with. A file under /etc/warmget is the fleet's."""
    command, *flags = (word.replace("/etc/warmget", str(CONFIG / "fleet")) for word in words)
    assert command == "serve"
    parsed = typer.main.get_command(app).commands[command].make_context(command, flags).params
    config = parsed["config"] and CONFIG / parsed["config"]
    settings = load_settings(config, variables)
    assert settings.keys or settings.server.listen.host == "127.0.0.1"
    assert not settings.server.allow_anonymous
    return settings


def settings_in(container):
    return settings_of(container["args"], shipped.image_variables() | variables_of(container))


@pytest.mark.parametrize("name", MANIFESTS)
def test_a_manifest_fits_kubernetes_schemas(name):
    for document in documents(name):
        kubernetes_validate.validate(document, OLDEST_KUBERNETES, strict=True)


def test_the_schemas_catch_a_misspelt_field():
    job = documents("kubernetes/job.yaml")[-1]
    container_in(job["spec"]["template"]["spec"])["restartPolcy"] = "Always"
    with pytest.raises(kubernetes_validate.ValidationError, match="restartPolcy"):
        kubernetes_validate.validate(job, OLDEST_KUBERNETES, strict=True)


@pytest.mark.parametrize("name", SERVERS)
def test_a_manifests_settings_load_and_match_its_ports_probes_and_volume(name):
    container = container_in(pod_in(name))
    settings = settings_in(container)
    addresses = {"s3": settings.server.listen, "monitor": settings.server.monitor_listen}
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    for port_name, number in ports.items():
        assert addresses[port_name] == ("0.0.0.0", number)
    for probe in ("startupProbe", "livenessProbe"):
        assert container[probe]["httpGet"]["port"] in ports
    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    assert settings.cache.dir.is_relative_to(mounts["cache"])


def test_the_job_trains_through_a_native_sidecar_on_loopback():
    pod = pod_in("kubernetes/job.yaml")
    sidecar = pod["initContainers"][0]
    assert sidecar["restartPolicy"] == "Always"
    endpoint = variables_of(container_in(pod, "train"))["AWS_ENDPOINT_URL_S3"]
    assert endpoint == f"http://127.0.0.1:{settings_in(sidecar).server.listen.port}"


def test_the_jobs_prefetch_ends_once_the_cache_is_warm(world):
    world.bucket = "my-data"
    world.origin.create_bucket(world.bucket)
    world.put("train/shard", b"samples")
    words = container_in(pod_in("kubernetes/job.yaml"), "prefetch")["args"]
    assert run([*words, "--endpoint", world.url]) == 0
    assert world.get("train/shard").served == ("HIT", b"samples")


def test_the_fleets_files_name_each_other():
    _, service, nodes, _ = documents("fleet/nodes.yaml")
    name, count = nodes["metadata"]["name"], nodes["spec"]["replicas"]
    hosts = re.findall(r'server \S+ "(\S+)\.\$', (CONFIG / "fleet/haproxy.cfg").read_text())
    assert hosts == [f"{name}-{number}.{service['metadata']['name']}" for number in range(count)]

    balancer = documents("fleet/balancer.yaml")[0]
    url = f"http://{balancer['metadata']['name']}:{balancer['spec']['ports'][0]['port']}"
    assert settings_in(shipped.fleet_sidecar()).origin.url == url

    volumes = pod_in("fleet/nodes.yaml")["volumes"] + pod_in("fleet/balancer.yaml")["volumes"]
    mounted = [volume["configMap"]["name"] for volume in volumes if "configMap" in volume]
    assert mounted == [each["name"] for each in KUSTOMIZATION["configMapGenerator"]]


def test_the_compose_files_settings_load():
    service = documents("compose.yaml")[0]["services"]["warmget"]
    given = {
        name: re.sub(r"\$\{.*\}", "from-the-shell", value)
        for name, value in service["environment"].items()
        if value
    }
    server = settings_of(["serve"], shipped.image_variables() | given).server
    published = [int(mapping.rpartition(":")[2]) for mapping in service["ports"]]
    assert published == [server.listen.port, server.monitor_listen.port]


def test_the_systemd_units_settings_load():
    unit = (CONFIG / "warmget.service").read_text()
    _, *words = shlex.split(re.search(r"(?m)^ExecStart=(.*)", unit)[1])
    settings = settings_of(words, dict(re.findall(r"(?m)^Environment=(\w+)=(.*)", unit)))
    assert f"CacheDirectory={settings.cache.dir.relative_to('/var/cache')}\n" in unit
    assert int(re.search(r"TimeoutStopSec=(\d+)", unit)[1]) > settings.limits.grace_period
