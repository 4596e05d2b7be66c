"""How many times longer than in CI the randomised tests run."""

import os

SCALE = int(os.environ.get("TEST_SCALE", "1"))
