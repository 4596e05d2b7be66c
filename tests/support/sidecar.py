"""For tests of `warmget_client`: a proxy that comes back at its address, and its following jobs."""

from urllib.parse import urlsplit

from proxy.config.settings import Address
from tests.support.job_client import JobClient
from tests.support.waiting import wait_until

KEYS = {
    "admin": {"access_key": "admin", "secret_key": "admin-secret", "admin": True},
    "reader": {"access_key": "reader", "secret_key": "reader-secret", "read_only": True},
}


def start_again(world, **changes):
    world.start(server={"listen": Address("127.0.0.1", urlsplit(world.url).port)}, **changes)


def running_jobs(world):
    return [job for job in JobClient(world).get()["jobs"] if job["state"] == "running"]


def job_with_lead(world, lead):
    """The one running job, once it has fetched that many objects ahead."""

    def if_ready():
        jobs = running_jobs(world)
        return len(jobs) == 1 and (jobs[0].get("follow") or {}).get("lead") == lead and jobs[0]

    return wait_until(if_ready, f"one job leads by {lead}")
