"""Waiting for something that no event announces."""

import time

# Seconds until a wait counts as a hang. Only a failing test waits this long.
PATIENCE = 15.0
# For a process to start, or a job to end, on a busy machine.
LONG_PATIENCE = 60.0


def wait_until(condition, what, patience=PATIENCE):
    """Return the first true value of `condition()`, or fail naming `what` did not happen."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.005)
    return value
