"""Thousands of alerts at once, through routes, inhibitions and batches."""

import json
import time
import urllib.request

from engines import Ratewatch, get, metric
from measure import judge

TRIGGERS, ROUTES, INHIBITIONS, HOSTS_IN_A_RACK = 20, 100, 20, 10
EVERY = 5


def settings(url: str) -> dict[str, object]:
    """Each team has a route and a recipient, and half of them take batches. Each trigger is held by a rack's own."""
    batch = {"batch": {"wait": "2s", "interval": "2s"}}
    recipients = {f"team-{n}": {"webhook": {"url": url}} | (batch if n % 2 else {}) for n in range(ROUTES)}
    routes = [{"match": [f"team = t{n}", "trigger != rack-down"], "notify": f"team-{n}"} for n in range(ROUTES)]
    inhibit = [
        {"when": "trigger = rack-down", "hold": f"trigger = check-{n}", "same": "rack"} for n in range(INHIBITIONS)
    ]
    return {"recipients": recipients, "routes": routes, "inhibit": inhibit}


def triggers() -> list[dict[str, object]]:
    common: dict[str, object] = {"dataset": "hosts", "duration": "1m", "every": f"{EVERY}s", "delay": "1s"}
    common |= {"threshold": {"above": 5}}
    check = common | {"calculate": "LAST(level)", "group_by": ["team", "rack", "host"]}
    cause = common | {"name": "rack-down", "calculate": "LAST(down)", "group_by": "rack", "notify": []}
    return [cause, *(check | {"name": f"check-{n}"} for n in range(TRIGGERS))]


def set_hosts(engine: Ratewatch, hosts: int, level: int) -> set[tuple[str, str]]:
    """Every tenth rack is down as a whole. Returns the alerts that are not held."""
    racks = [host // HOSTS_IN_A_RACK for host in range(hosts)]
    labels = [{"team": f"t{host % ROUTES}", "rack": f"r{rack}", "host": f"h{host}"} for host, rack in enumerate(racks)]
    events = [
        {"data": own | {"level": level, "down": 0 if rack % 10 else level}}
        for own, rack in zip(labels, racks, strict=True)
    ]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    opener.open(f"http://127.0.0.1:{engine.port}/1/batch/hosts", json.dumps(events).encode()).close()
    return {(f"check-{n}", f"h{host}") for n in range(TRIGGERS) for host, rack in enumerate(racks) if rack % 10}


def cost_of(alerts: int) -> float:
    """CPU seconds for 30 seconds in which the alerts start, are sent, and keep firing."""
    engine = Ratewatch()
    engine.configure(settings(engine.hook.url))
    engine.write("t.yaml", triggers())
    with engine:
        set_hosts(engine, alerts // TRIGGERS, 0)
        start = (time.time() // EVERY + 2) * EVERY + 4
        time.sleep(start - time.time())
        cpu, evaluations = engine.cpu_seconds(), engine.evaluations()
        expected = set_hosts(engine, alerts // TRIGGERS, 9)
        # Just before each tick is due, every earlier one must have been evaluated.
        behind = 0.0
        for tick in range(1, 30 // EVERY + 1):
            time.sleep(start + tick * EVERY + 1.5 - time.time())
            behind = max(behind, tick * (TRIGGERS + 1) - (engine.evaluations() - evaluations))
        cpu = engine.cpu_seconds() - cpu
        if engine.hook.firing != expected or json.loads(get(engine.port, "/api/status"))["problems"]:
            raise RuntimeError(f"{len(engine.hook.firing ^ expected)} alerts are wrong or missing")
        slowest = max(engine.hook.seconds_after_tick) - 1
        print(f"  {alerts:,} alerts: {cpu:.2f} CPU seconds, {engine.peak_mib():.0f} MiB, all sent in {slowest:.1f} s")
        missed = behind + metric(engine.port, "ratewatch_skipped_ticks_total")
        judge("ticks that were late or missed", missed, missed == 0, "0")
        return cpu


def storm() -> None:
    few = cost_of(5_000)
    growth = cost_of(20_000) / few
    judge("times the cost for four times the alerts", growth, growth < 5, "about 4")
