"""The measurements of docs/reference/performance.md. Ends with status 1 if a target is missed."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import duckdb
from engines import RATEWATCH, Postgres, Prometheus, Ratewatch, Vmalert, metric
from events import events, new_keys, stream
from measure import MEASURED_SECONDS, Feed, Result, feed_until, judge, measure, missed, run
from rates import EachSeries, Rates
from ratios import Churn, Objective, Ratios
from storm import storm
from workload import Workload


def compare(workload: Callable[[], Workload], cheaper_by: int, memory_share: float) -> Result:
    ours, *theirs = run([Ratewatch(), Vmalert(), Prometheus()], workload)
    cheaper = min(peer.microseconds for peer in theirs) / ours.microseconds
    faster = ours.ingest / max(peer.ingest for peer in theirs)
    share = ours.mib / min(peer.mib for peer in theirs)
    judge("times less CPU for an evaluation", cheaper, cheaper >= cheaper_by, f"{cheaper_by}")
    judge("times the samples a CPU second", faster, faster >= 3, "3")
    judge("share of the memory", share, share <= memory_share, f"{memory_share}")
    return ours


def rates() -> None:
    latency = compare(Rates, 100, 0.4).latency_ms
    judge("p99 ms from tick plus delay to the webhook", latency, latency < 100, "100")


def ratios() -> None:
    compare(Ratios, 20, 0.4)


def churn() -> None:
    compare(Churn, 15, 0.5)


def against_prometheus(workload: Callable[[], Workload]) -> None:
    ours, theirs = run([Ratewatch(), Prometheus()], workload, settle=20)
    share = ours.microseconds / theirs.microseconds
    judge("share of Prometheus's CPU", share, share <= 1, "1")


def objective() -> None:
    against_prometheus(Objective)


def each_series() -> None:
    against_prometheus(EachSeries)


def million() -> None:
    [ours] = run([Ratewatch()], lambda: Ratios(services=1_000, pods=25, minutes=6, windows="5m"))
    judge("share of ticks evaluated", ours.share_of_ticks, ours.share_of_ticks >= 1, "1")
    print(f"  the slowest alert came {ours.latency_ms:,.0f} ms after its tick plus delay")


def scale() -> None:
    [ours], [wide] = run([Ratewatch()], Rates), run([Ratewatch()], lambda: Rates(hosts=1_000))
    [many] = run([Ratewatch()], lambda: Rates(copies=10))
    growth = wide.microseconds / ours.microseconds
    judge("times the cost for ten times the series", growth, growth <= 10, "10")
    share = min(wide.share_of_ticks, many.share_of_ticks)
    judge("share of ticks evaluated", share, share >= 1, "1")


def long_read() -> None:
    """Each calculation runs in a process of its own, so that the peak is its own too."""
    cap, workload = 32, Rates(counters=1, hosts=1_000, minutes=49 * 60)
    rule = workload.rules()[0]
    with Ratewatch(memory_mib=cap) as engine:
        Feed(engine, workload)
        print(f"  two days of {workload.samples:,} samples, with memory_mib: {cap}")
        for name in ["AVG", "INCREASE", "P99", "COUNT_DISTINCT", "CHANGES", "SLOPE"]:
            engine.kill()
            engine.write("t.yaml", [])
            engine.start()
            before, cpu = engine.peak_mib(), engine.cpu_seconds()
            # A name of its own has no ticks to catch up.
            engine.load([rule.trigger() | {"name": name, "calculate": f"{name}({rule.group})", "duration": "2d"}])
            while not engine.evaluations():
                time.sleep(0.2)
            added, seconds = engine.peak_mib() - before, engine.cpu_seconds() - cpu
            what = f"{name}, {seconds:.1f} s of CPU when cold; MiB that it added to {before:.0f}"
            judge(what, added, added < cap, f"{cap}")


def day() -> None:
    cap = 128
    with Ratewatch(memory_mib=cap) as engine:
        feed = Feed(engine, Rates(minutes=25 * 60))
        triggers = [rule.trigger() for rule in feed.workload.rules()]
        daily = {"compare": {"to": "1d"}}
        engine.load([each | daily | {"calculate": str(each["calculate"]).removeprefix("RATE_")} for each in triggers])
        [(microseconds, _)] = measure([feed])
        print(f"  1,000 triggers that compare with a day before: {microseconds:.1f} us an evaluation")
        judge(
            f"peak MiB of the process, with {feed.workload.samples:,} samples",
            engine.peak_mib(),
            engine.peak_mib() < cap,
            f"{cap}",
        )
        engine.kill()
        started = time.monotonic()
        engine.start()
        judge("seconds from start to ready after a kill", took := time.monotonic() - started, took < 2, "2")
        ours = sum(file.stat().st_size for file in engine.folder.glob("data/rows.db*")) / feed.workload.samples
    # A tenth of the counters gives Prometheus the same series in a tenth of the time. Only its finished blocks count.
    with Prometheus() as peer:
        Feed(peer, Rates(counters=10, minutes=25 * 60))
        for _ in range(180):
            if metric(peer.port, "prometheus_tsdb_blocks_loaded") and not list(peer.folder.glob("data/*.tmp*")):
                break
            time.sleep(1)
        time.sleep(5)
        blocks = list(peer.folder.glob("data/*/meta.json"))
        size = sum(file.stat().st_size for block in blocks for file in block.parent.rglob("*") if file.is_file())
        theirs = size / sum(json.loads(block.read_text())["stats"]["numSamples"] for block in blocks)
    judge("bytes on disk for a sample", ours, ours <= theirs, f"Prometheus's {theirs:.2f}")


def idle() -> None:
    workload = Rates()
    with Ratewatch() as engine:
        Feed(engine, workload)
        engine.load([rule.trigger(every="1h") for rule in workload.rules()])
        time.sleep(12)
        before = engine.cpu_seconds()
        time.sleep(20)
        percent = (engine.cpu_seconds() - before) / 20 * 100
    judge("percent of a core, with 1,000 hourly triggers", percent, percent < 0.2, "0.2")


def replicas() -> None:
    workload = Rates(counters=20)
    rules = workload.rules()
    with Postgres() as state, Prometheus() as source:
        sources = {"prom": {"prometheus": {"url": f"http://127.0.0.1:{source.port}"}}}
        feed = Feed(source, workload)
        with Ratewatch(state=state.url, sources=sources) as engine:
            engine.load([rule.trigger() | {"source": "prom"} for rule in rules])
            expected = workload.jump(rules)
            start = time.time() // 10 * 10 + 39
            feed_until([feed], start)
            meters = [engine.evaluations, engine.cpu_seconds, state.cpu_seconds, source.cpu_seconds]
            before = [read() for read in meters]
            feed_until([feed], start + MEASURED_SECONDS)
            evaluations, *seconds = (read() - earlier for read, earlier in zip(meters, before, strict=True))
            if engine.hook.firing != expected:
                raise RuntimeError(f"these alerts are wrong or missing: {engine.hook.firing ^ expected}")
        for name, spent in zip(["the replica", "PostgreSQL", "Prometheus"], seconds, strict=True):
            print(f"  {len(rules)} triggers on Prometheus: {spent / evaluations * 1e6:,.0f} us an evaluation in {name}")

    # Due once a year, so that only loading and keeping them is measured.
    once_a_year = {"source": "prom", "every": None, "cron": "0 0 1 1 *"}
    yearly = [rule.trigger() | once_a_year for rule in Rates(copies=100).rules()]
    with Postgres() as state:
        engine = Ratewatch(state=state.url, sources=sources, triggers="many")
        (engine.folder / "many").mkdir()
        for part in range(10):
            engine.write(f"many/{part}.yaml", yearly[part::10])
        started = time.monotonic()
        with engine:
            took = time.monotonic() - started
            print(f"  {len(yearly):,} triggers: ready after {took:.1f} s, with a peak of {engine.peak_mib():.0f} MiB")


def time_backtest(folder: str, millions: int) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [RATEWATCH, "backtest", "t.yaml", "--data", f"{millions}.csv"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def backtest() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for rows in (1, 10):
            select = "SELECT to_timestamp(1600000000 + i)::TIMESTAMP AS time, hash(i) % 1000 AS v"
            select += f" FROM range({rows}000000) rows(i)"
            duckdb.execute(f"COPY ({select}) TO '{folder}/{rows}.csv'")
        for calculation, duration in [("RATE_AVG(v)", "1m"), ("RATE_AVG(v)", "1d"), ("P99(v)", "1d")]:
            trigger = {"name": "t", "calculate": calculation, "duration": duration, "every": "10s"}
            with open(f"{folder}/t.yaml", "w") as file:
                json.dump(trigger | {"threshold": {"above": 2_000}}, file)
            seconds = [min(time_backtest(folder, rows) for _ in range(3)) for rows in (1, 10)]
            what = f"{calculation} over {duration}, {seconds[0]:.2f} s for a million rows; times that for ten million"
            judge(what, seconds[1] / seconds[0], seconds[1] / seconds[0] < 13, "about 10")


def main(names: list[str]) -> int:
    scenarios: list[Callable[[], None]] = [rates, ratios, churn, objective, each_series, million, scale, long_read]
    scenarios += [day, idle, events, stream, new_keys, storm, replicas, backtest]
    by_name = {scenario.__name__: scenario for scenario in scenarios}
    if not set(names) <= set(by_name):
        print(f"the scenarios are {', '.join(by_name)}", file=sys.stderr)
        return 2
    for name in names or by_name:
        print(name, flush=True)
        by_name[name]()
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
