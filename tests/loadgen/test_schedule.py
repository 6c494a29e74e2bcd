from collections import Counter

import numpy as np
import pytest
from scipy import stats

from infida_base.workloads.trace import Trace, TraceRow
from infida_base.workloads.traffic import Popularity, Traffic
from infida_loadgen.schedule import Poisson, Replay
from infida_loadgen.search import highest_rate
from infida_loadgen.tally import bucket, percentile

TASKS = [f"task-{number}" for number in range(20)]


def arrivals(schedule, parts=1):
    chunks = [
        c
        for part in range(parts)
        for c in schedule.arrivals(np.random.default_rng(part), part, parts)
    ]
    return tuple(np.concatenate(column) for column in zip(*chunks, strict=True))


def test_arrivals_are_poisson_after_a_rising_warm_up():
    times, _ = arrivals(
        Poisson(Traffic.draw(TASKS, ["a"], 0), 1000, warmup=9, duration=20), parts=3
    )
    gaps = np.diff(np.sort(times[times >= 0]))
    assert stats.kstest(gaps, "expon", args=(0, 1e-3)).pvalue > 0.01
    first, second, third = np.histogram(times, [-9, -6, -3, 0])[0]
    assert first < second < third == pytest.approx(3000, rel=0.05)


def test_popularity_is_zipf_and_slides_by_five_tasks():
    traffic = Traffic.draw(TASKS, ["a", "b", "c"], 0, Popularity.SLIDING, shift_every=50_000)
    times, kinds = arrivals(Poisson(traffic, 10_000, warmup=0, duration=10))
    zipf = np.arange(1, 21) ** -1.2
    for phase, shift in ((times < 5, 0), (times >= 5, 5)):
        shares = np.bincount(kinds[phase] // 2) / phase.sum()
        assert shares == pytest.approx(np.roll(zipf / zipf.sum(), -shift), abs=0.01)


def test_all_senders_burst_together():
    traffic = Traffic.draw(TASKS[:1], ["a"], 0, Popularity.BURSTY)
    times, _ = arrivals(Poisson(traffic, 2000, warmup=0, duration=20), parts=3)
    expected = [4000 * traffic.bursts(period)[0] for period in range(10)]
    deviations = (np.bincount((times // 2).astype(int)) - expected) / np.sqrt(expected)
    assert np.abs(deviations).max() < 4


def test_a_replay_sends_each_rows_exact_count_in_its_own_interval():
    rows = [TraceRow(100, "a", "x", 101), TraceRow(100, "b", "x", 1), TraceRow(102.1, "a", "x", 7)]
    times, kinds = arrivals(Replay(rows, warmup=0, duration=None), parts=3)
    assert Counter(zip(times >= 2.1, kinds, strict=True)) == {
        (False, 0): 101,
        (False, 1): 1,
        (True, 0): 7,
    }


def test_percentiles_are_right_to_a_percent():
    values = np.random.default_rng(0).lognormal(3, 1, 10_000)
    histogram = Counter(map(bucket, values))
    found = [percentile(histogram, share) for share in (0.5, 0.99)]
    assert found == pytest.approx(np.quantile(values, [0.5, 0.99]), rel=0.01)


@pytest.mark.parametrize("first", [100, 9000])
def test_the_search_closes_in_on_the_highest_rate_that_holds(first):
    def trial(rate):
        return {"ok": 1000, "scheduled": 1000, "latency_ms": {"p99": 10 if rate <= 1234 else 999}}

    assert 1234 / 1.05 <= highest_rate(trial, first, p99_ms=50)[0] <= 1234


def test_a_logs_requests_keep_their_own_times():
    trace = Trace(TraceRow(time, "a", "x", 1) for time in (0, 0.5, 30, 30.004))
    trace.is_log = True
    times, _ = arrivals(Replay.of(trace, warmup=0, duration=None), parts=2)
    assert sorted(times) == pytest.approx([0, 0.5, 30, 30], abs=0.011)


def test_a_long_trace_is_replayed_in_coarser_steps_and_loses_no_request():
    rows, step = Trace(TraceRow(n / 100, "a", "x", 2) for n in range(5000)).rows(100)
    assert (len(rows), step, sum(row.count for row in rows)) == (79, 0.64, 10_000)
