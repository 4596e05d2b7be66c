"""The same random steps against AIStore and warmget, which stand before one bucket.

After each step both must have given the same answer and hold the same copies.
`foreseen` has the differences that docs/aistore.md lists.
"""

import random

import pytest

from tests.support.scale import SCALE
from tests.support.seaweed import temporary_bucket

KEYS = ["a", "b", "c", "d"]
STEPS = 60


class Story:
    def __init__(self, sides, s3, bucket):
        self.sides, self.s3, self.bucket = sides, s3, bucket
        self.at_origin = {}
        self.versions = 0
        self.synchronizes = False
        self.steps = []

    def overwrite(self, key):
        self.versions += 1
        self.at_origin[key] = b"x" * self.versions
        self.s3.put_object(Bucket=self.bucket, Key=key, Body=self.at_origin[key])

    def delete(self, key):
        self.at_origin.pop(key, None)
        self.s3.delete_object(Bucket=self.bucket, Key=key)

    def get(self, key, latest):
        answers = [side.get(self.bucket, key, "latest-ver=true" * latest) for side in self.sides]
        return [len(it.body) if it.status == 200 else f"status {it.status}" for it in answers]

    def set(self, validate, synchronize):
        self.synchronizes = synchronize
        versioning = {"validate_warm_get": validate, "synchronize": synchronize}
        for side in self.sides:
            side.act("PATCH", self.bucket, "set-bprops", {"versioning": versioning})

    def prefetch(self, keys, latest):
        self._job("POST", "prefetch-listrange", _selecting(keys) | {"latest-ver": latest})

    def evict(self, keys):
        self._job("DELETE", "evict-listrange", _selecting(keys))

    def sync(self):
        """`ais cp BUCKET BUCKET --sync`."""
        self._job("POST", "copy-bck", {"synchronize": True}, f"bck_to=aws/@%23/{self.bucket}/")

    def cached(self):
        return [side.cached(self.bucket) for side in self.sides]

    def _job(self, method, action, value, query=""):
        for side in self.sides:
            side.run_job(method, self.bucket, action, value, query)


def _selecting(keys):
    return {"objnames": keys, "coer": True} if keys else {"coer": True}


@pytest.fixture
def story(ours, theirs, seaweed_client, cloud_bucket):
    return Story([ours, theirs], seaweed_client, cloud_bucket)


def random_step(rng):
    key, keys = rng.choice(KEYS), rng.sample(KEYS, rng.randrange(3))
    flags = rng.random() < 0.4, rng.random() < 0.3
    steps = [("overwrite", key), ("delete", key), ("get", key, flags[0]), ("set", *flags)]
    steps += [("prefetch", keys, flags[0]), ("evict", keys), ("sync",)]
    return rng.choices(steps, [5, 2, 9, 2, 2, 1, 1])[0]


def foreseen(story, step, before, theirs):
    """What warmget must hold after a step that left AIStore with `theirs`."""
    sizes = {key: len(body) for key, body in story.at_origin.items()}
    match step:
        case ("sync",):  # AIStore passes over what is not cached
            return theirs | {key: size for key, size in sizes.items() if key not in before}
        # For a whole bucket AIStore goes by the origin's listing, which lacks what was deleted.
        case ("evict", []):
            return {key: size for key, size in theirs.items() if key in sizes}
        case ("prefetch", [], _) if story.synchronizes:
            return {key: size for key, size in theirs.items() if key in sizes}
    return theirs


@pytest.mark.parametrize("versioned", [False, True])
@pytest.mark.parametrize("seed", range(6 * SCALE))
def test_random_steps_have_the_same_outcomes(story, cluster, seed, versioned):
    rng = random.Random(seed)
    with temporary_bucket(story.s3, versioned=versioned) as story.bucket:
        cluster.gateway.call("HEAD", f"/v1/buckets/{story.bucket}?provider=aws")
        for _ in range(STEPS):
            name, *arguments = step = random_step(rng)
            story.steps.append(step)
            before = story.cached()[0]
            our_answer, their_answer = getattr(story, name)(*arguments) or [None, None]
            assert our_answer == their_answer, story.steps
            ours, theirs = story.cached()
            assert ours == foreseen(story, step, before, theirs), story.steps
            if differing := sorted(ours.keys() ^ theirs.keys()):
                story.evict(differing)
