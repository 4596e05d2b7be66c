"""A client of the job routes."""

import json

from tests.support.waiting import LONG_PATIENCE, PATIENCE, wait_until


class JobClient:
    def __init__(self, world):
        self.world = world

    def post(self, kind, **fields):
        order = {"kind": kind, "bucket": self.world.bucket, **fields}
        return self.world.request("POST", "/_/api/jobs", body=json.dumps(order))

    def start(self, kind, **fields):
        response = self.post(kind, **fields)
        assert response.status == 201, response.body
        return response.json()["id"]

    def get(self, path=""):
        response = self.world.request("GET", f"/_/api/jobs{path}")
        assert response.status == 200, response.body
        return response.json()

    def wait(self, job_id):
        def if_ended():
            job = self.get(f"/{job_id}?wait={PATIENCE / 3}")
            return job["state"] != "running" and job

        return wait_until(if_ended, f"job {job_id} ends", LONG_PATIENCE)

    def run(self, kind, **fields):
        return self.wait(self.start(kind, **fields))

    def counts(self, kind, **fields):
        """Those that are not zero, of a job that must not fail as a whole."""
        job = self.run(kind, **fields)
        assert job["error"] is None
        assert job["selected"] == job["done"] + job["skipped"] + job["failed"]
        return {name: job[name] for name in ("done", "skipped", "failed", "pruned") if job[name]}

    def preview(self, kind, **fields):
        lines = self.post(kind, dry_run=True, **fields).body.splitlines()
        *actions, last = map(json.loads, lines)
        assert last["summary"]["error"] is None
        return sorted((line["action"], line["key"]) for line in actions)

    def stop(self, job_id):
        return self.world.request("POST", f"/_/api/jobs/{job_id}/stop").json()

    def failures(self, job_id):
        found, cursor = {}, 0
        while cursor is not None:
            page = self.get(f"/{job_id}/failures?cursor={cursor}")
            found |= {failure["key"]: failure["reason"] for failure in page["failures"]}
            cursor = page["cursor"]
        return found

    def cached(self):
        return [key for _, key in self.preview("evict")]
