"""Hedging by events: a read is late when the test says so, and never by the clock."""

from concurrent.futures import Future

from proxy.origin.hedger import Hedger
from tests.support.script import Gate
from tests.support.waiting import PATIENCE

_HOUR = 3600
HEDGING = {"hedge_percent": 100, "hedge_after": _HOUR}


class Lateness:
    """For a proxy in this process, whose origin has the settings `HEDGING`."""

    def __init__(self, monkeypatch):
        self._hedgers = []
        init = Hedger.__init__

        def noting(hedger, *arguments):
            init(hedger, *arguments)
            self._hedgers.append(hedger)

        monkeypatch.setattr(Hedger, "__init__", noting)

    def strike(self):
        """Make late each read that waits for the origin now, and return how many there were."""
        self._hedgers = [each for each in self._hedgers if not each._loop.is_closed()]
        return sum(map(_strike, self._hedgers))


def _strike(hedger):
    def age():
        waiting = len(hedger._on_time)
        for race in hedger._on_time:
            race.began_at -= _HOUR
        if hedger._timer:
            hedger._timer.cancel()
        hedger._hedge_the_late()
        count.set_result(waiting)

    count = Future()
    hedger._loop.call_soon_threadsafe(age)
    return count.result(PATIENCE)


class Then(Gate):
    """Runs `action` in the origin, once a call has looked its object up and before it answers."""

    def __init__(self, action):
        super().__init__("answer")
        self._action = action

    def pass_through(self, connection):
        self._action()
