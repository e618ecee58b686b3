"""Feeds engines a workload, and measures what they spend on it."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from engines import Engine
from workload import INTERVAL, Workload, send

MEASURED_SECONDS = 30
ALERTS_ARRIVE_WITHIN = 90
missed: list[str] = []


def judge(what: str, figure: float, holds: bool, target: str) -> None:
    print(f"  {what}: {figure:,.2f} ({'meets' if holds else 'MISSES'} {target})", flush=True)
    if not holds:
        missed.append(what)


class Feed:
    """History up to now, and then a sample of every series in each interval."""

    def __init__(self, engine: Engine, workload: Workload) -> None:
        self.engine, self.workload = engine, workload
        self.last = int(time.time())
        before = engine.cpu_seconds()
        send(engine.port, workload.history(self.last))
        # VictoriaMetrics answers first and stores later.
        time.sleep(3)
        self.samples_a_cpu_second = workload.samples / (engine.cpu_seconds() - before)

    def catch_up(self) -> None:
        while time.time() >= self.last + INTERVAL:
            self.last += INTERVAL
            send(self.engine.port, self.workload.live(self.last))


def feed_until(feeds: list[Feed], end: float) -> None:
    while time.time() < end:
        for feed in feeds:
            feed.catch_up()
        time.sleep(0.05)


def measure(feeds: list[Feed], settle: int = 0) -> list[tuple[float, float]]:
    """For each engine: microseconds of CPU for an evaluation, with the feed's and all else, and how many it made."""
    # Between two of ratewatch's ticks, and after every rule's first.
    start = (time.time() + settle + 7) // 10 * 10 + 17
    feed_until(feeds, start)
    before = [(feed.engine.evaluations(), feed.engine.cpu_seconds()) for feed in feeds]
    feed_until(feeds, start + MEASURED_SECONDS)
    after = [(feed.engine.cpu_seconds(), feed.engine.evaluations()) for feed in feeds]
    spent = [(cpu - then[1], count - then[0]) for then, (cpu, count) in zip(before, after, strict=True)]
    return [(cpu / count * 1e6, count) for cpu, count in spent]


@dataclass
class Result:
    microseconds: float
    share_of_ticks: float
    ingest: float
    mib: float
    latency_ms: float


def run(engines: list[Engine], new_workload: Callable[[], Workload], settle: int = 0) -> list[Result]:
    """Loads the engines one after another, and then measures them side by side, so that all meet the same noise."""
    with ExitStack() as stack:
        feeds = [Feed(stack.enter_context(engine), new_workload()) for engine in engines]
        rules = feeds[0].workload.rules()
        for feed in feeds:
            feed.catch_up()
            feed.engine.hook.label = feed.workload.label
            feed.engine.watch(rules)
        # Prometheus drops the alerts of its first seconds, before it has found its Alertmanager.
        feed_until(feeds, time.time() + 10)
        while not all(engine.is_settled() for engine in engines):
            feed_until(feeds, time.time() + 1)
        expected = [feed.workload.jump(rules) for feed in feeds]
        # Sending the first notifications is no part of a steady state. The scenario `storm` measures that.
        deadline = time.time() + ALERTS_ARRIVE_WITHIN
        while time.time() < deadline and [engine.hook.firing for engine in engines] != expected:
            feed_until(feeds, time.time() + 1)
        results = []
        for feed, alerts, (microseconds, evaluations) in zip(feeds, expected, measure(feeds, settle), strict=True):
            engine, workload = feed.engine, feed.workload
            if engine.hook.firing != alerts:
                raise RuntimeError(f"{engine.name}: these alerts are wrong or missing: {engine.hook.firing ^ alerts}")
            # Of 50 alerts, the 99th percentile is the slowest. A second of it is the triggers' delay.
            latency = (max(engine.hook.seconds_after_tick, default=1) - 1) * 1e3
            share = evaluations / len(rules) / (MEASURED_SECONDS / 10)
            result = Result(microseconds, share, feed.samples_a_cpu_second, engine.peak_mib(), latency)
            print(
                f"  {engine.name}, {workload.name}, {workload.values.size:,} series, {len(rules):,} rules: "
                f"{microseconds:,.1f} us an evaluation, {share:.0%} of ticks, "
                f"{result.ingest:,.0f} samples a CPU second, {result.mib:.0f} MiB",
                flush=True,
            )
            results.append(result)
        return results
