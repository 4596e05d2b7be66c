"""The model's stories, with reads whose two attempts see different versions."""

from collections import Counter

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import rule, run_state_machine_as_test

from tests.model.machine import Machine, changes, pairs
from tests.support.lateness import HEDGING
from tests.support.scale import SCALE
from tests.support.waiting import wait_until

pytestmark = pytest.mark.timeout(120 * SCALE)
flags = st.booleans()


class HedgingMachine(Machine):
    def __init__(self, origin, tally, lateness):
        super().__init__(origin, tally, hit_lane=True)
        self.lateness = lateness
        self.world.restart(origin=HEDGING)

    @rule(pair=pairs, change=changes, through_proxy=flags, hedge_wins=flags)
    def hedge_a_cold_read(self, pair, change, through_proxy, hedge_wins):
        self.evict(pair[0].key)
        self._hedge_across_a_write(pair, change, through_proxy, hedge_wins, "GET")

    @rule(pair=pairs, change=changes, through_proxy=flags, hedge_wins=flags)
    def hedge_a_validation(self, pair, change, through_proxy, hedge_wins):
        self.read(pair[0])
        pair = pair[0]._replace(latest=True), pair[1]
        self._hedge_across_a_write(pair, change, through_proxy, hedge_wins, "HEAD")

    def _hedge_across_a_write(self, pair, change, through_proxy, hedge_wins, method):
        early, late = pair
        which = {"method": method, "key": early.key}
        first = self.origin.hold_answer(**which)
        before, early_reader = self.model.allowed(early), self._begin(early)
        wait_until(lambda: first.is_reached() or early_reader.answer_has_begun(), "the read begins")
        self.model.may_fetch(early.key)
        self.write(early.key, change, through_proxy)
        second = self.origin.hold_answer(**which)
        is_hedged = first.is_reached() and self.lateness.strike()
        if is_hedged:
            second.wait_until_reached()
            self.model.may_fetch(early.key)
        after, late_reader = self.model.allowed(late), self._begin(late)
        self.world.catch_up()
        if is_hedged:
            winner, loser = (second, first) if hedge_wins else (first, second)
            winner.release()
            wait_until(loser.caller_has_left, "the other attempt is dropped")
            self.tally[method, hedge_wins] += 1
        self.origin.heal()
        self._judge(early, early_reader, before | {self.model.keys[early.key].current})
        self._finish(late, late_reader, after)


def test_every_hedged_answer_is_one_that_the_model_allows(lateness, scripted):
    tally = Counter()
    run_state_machine_as_test(
        seed(0)(lambda: HedgingMachine(scripted, tally, lateness)),
        settings=settings(
            max_examples=20 * SCALE,
            stateful_step_count=30,
            suppress_health_check=list(HealthCheck),
            report_multiple_bugs=False,
            phases=[Phase.generate],
        ),
    )
    print(dict(tally))
    assert {(method, wins) for method in ("GET", "HEAD") for wins in (False, True)} <= set(tally)
