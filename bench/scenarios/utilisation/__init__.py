"""Accelerator utilisation under a real DataLoader. This is our benchmark, and no MLPerf result.

The measure is MLPerf Storage's: compute time over total time, where compute is a sleep and the wait
for an epoch's first batch is left out. Each run starts with an empty cache of half of its dataset,
which holds as many samples as the accelerator can take in `EPOCH_SECONDS`.
"""

from collections.abc import Iterator

from bench import servers
from bench.figures import NO_TARGET, Curve, Figure, Series, at_least
from bench.origin import Tail
from bench.plots import UTILISATION
from bench.rounds import Plan
from bench.scenarios.utilisation.contenders import OUR_DATASET, OUR_SAMPLER, PEERS
from bench.scenarios.utilisation.runs import GOAL, Trials, trainer

DELAY, SLOW = 0.03, Tail(0.02, 1.0)
TARGET_RATES = {OUR_SAMPLER: 300, OUR_DATASET: 800}
EPOCHS = 3


def headline(plan: Plan) -> Iterator[Figure]:
    with servers.origin(DELAY, slow=SLOW) as origin, trainer() as train:
        ours = [Trials(contender, origin, plan, train) for contender in TARGET_RATES]
        peers = [Trials(contender, origin, plan, train) for contender in PEERS]
        for trials in ours:
            yield from _at_target_rate(trials, peers, 2 if plan.quick else EPOCHS)
        highest = {trials: Series([trials.highest_rate()]) for trials in (*ours, *peers)}
    curves = [Curve(UTILISATION, each.name, sorted(each.worst.items())) for each in highest]
    for trials in ours:
        name = f"highest rate at {GOAL}% utilisation, {trials.contender.reads_by}, samples/s"
        for peer in peers:
            yield Figure(name, highest[trials], peer.name, highest[peer], NO_TARGET, curves=curves)


def _at_target_rate(ours: Trials, peers: list[Trials], count: int) -> Iterator[Figure]:
    rate = TARGET_RATES[ours.contender]
    name = f"utilisation at {rate} samples/s, {ours.contender.reads_by}"
    epochs = ours.run(rate, count)
    # Whole epochs far beyond a peer's reach would take minutes, so those end early.
    is_near = rate == min(TARGET_RATES.values())
    for peer in peers:
        # With no cache, every epoch is like the first.
        own_count = 2 if peer.contender.caches else 1
        theirs = peer.run(rate, own_count) if is_near else peer.probe(rate)
        # The first peer gets a row for each of our epochs, and the others for each of their own.
        for number in range(count if peer is peers[0] else len(theirs)):
            yield Figure(
                f"{name}, epoch {number + 1}, %",
                Series([epochs[number].utilisation]),
                peer.name,
                Series([theirs[min(number, len(theirs) - 1)].utilisation]),
                at_least(GOAL),
            )
        if peer is peers[-1]:
            whole = (Series([each.with_first_batch for each in run]) for run in (epochs, theirs))
            label = f"{name}, counting the wait for the first batch, %"
            yield Figure(label, next(whole), peer.name, next(whole), NO_TARGET)


CASES = {"headline": headline}
