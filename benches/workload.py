"""Counters on hosts, sent by remote write, and the triggers that watch them."""

import http.client
from collections.abc import Iterator
from dataclasses import dataclass

import cramjam
import numpy as np

INTERVAL = 15
SAMPLES_IN_A_REQUEST = 2_000
LIMIT = 1e9
JUMP = 1e12
RATES = [(name, minutes) for name in ("max", "avg", "sum") for minutes in (5, 10, 15)] + [("max", 20)]


@dataclass(frozen=True)
class Rule:
    name: str
    metric: str
    aggregate: str
    minutes: int

    def trigger(self, every: str = "10s") -> dict[str, object]:
        return {
            "name": self.name,
            "calculate": f"RATE_{self.aggregate.upper()}({self.metric})",
            "group_by": "host",
            "duration": f"{self.minutes}m",
            "every": every,
            "delay": "1s",
            "threshold": {"above": LIMIT},
            "notify": "hook",
        }

    def promql(self) -> str:
        def side(offset: str) -> str:
            return f"{self.aggregate} by (host) ({self.aggregate}_over_time({self.metric}[{self.minutes}m]{offset}))"

        return f"{side('')} - {side(f' offset {self.minutes}m')} > {LIMIT}"


def field(tag: int, content: bytes) -> bytes:
    """A protobuf field of fewer than 128 bytes."""
    return bytes([tag << 3 | 2, len(content)]) + content


class Workload:
    """Each host is sampled at its own moment of the interval, give or take 50 ms. Every engine gets the same."""

    def __init__(self, counters: int = 100, hosts: int = 100) -> None:
        self.metrics = [f"counter_{index:03}_total" for index in range(counters)]
        self.hosts = [f"host-{index:04}" for index in range(hosts)]
        self.random = np.random.default_rng(1)
        self.values = self.random.integers(0, 100_000, (hosts, counters)).astype(np.float64)
        self.phases = self.random.integers(100, INTERVAL * 1_000 - 100, hosts)
        # Every series encodes to the same length and ends with its sample: eight bytes of value, a tag and six of time.
        sample = field(2, b"\x09" + bytes(8) + b"\x10" + bytes(6))
        series = [
            field(1, self.label("__name__", metric) + self.label("host", host) + sample)
            for host in self.hosts
            for metric in self.metrics
        ]
        self.encoded = np.frombuffer(b"".join(series), np.uint8).reshape(len(series), -1).copy()

    @staticmethod
    def label(name: str, value: str) -> bytes:
        return field(1, field(1, name.encode()) + field(2, value.encode()))

    def rules(self, copies: int = 1) -> list[Rule]:
        return [
            Rule(f"{metric}_{aggregate}_{minutes}m_{copy}", metric, aggregate, minutes)
            for metric in self.metrics
            for aggregate, minutes in RATES
            for copy in range(copies)
        ]

    def jump(self, rules: list[Rule]) -> set[tuple[str, str]]:
        """Makes five series jump, and gives the rule and host of each alert that must follow."""
        jumping = [(index * 7, index * 2) for index in range(5)]
        for host, metric in jumping:
            self.values[host, metric] += JUMP
        return {
            (r.name, self.hosts[host]) for host, metric in jumping for r in rules if r.metric == self.metrics[metric]
        }

    def requests(self, end: int) -> Iterator[bytes]:
        """One sample of every series, from the interval that ends at `end`."""
        self.values += self.random.integers(0, 31, self.values.shape)
        of_host = (end - INTERVAL) * 1_000 + self.phases + self.random.integers(-50, 51, len(self.hosts))
        millis = np.repeat(of_host, len(self.metrics))
        self.encoded[:, -15:-7] = self.values.reshape(-1, 1).view(np.uint8)
        for place in range(6):
            self.encoded[:, place - 6] = millis >> 7 * place & 0x7F | (0x80 if place < 5 else 0)
        for start in range(0, len(self.encoded), SAMPLES_IN_A_REQUEST):
            yield bytes(cramjam.snappy.compress_raw(self.encoded[start : start + SAMPLES_IN_A_REQUEST].tobytes()))

    def send(self, port: int, first: int, last: int) -> int:
        """Sends the intervals that end from `first` to `last`, and gives the number of samples."""
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
        headers = {"Content-Encoding": "snappy", "Content-Type": "application/x-protobuf"}
        ends = range(first, last + 1, INTERVAL)
        for end in ends:
            for body in self.requests(end):
                connection.request("POST", "/api/v1/write", body, headers)
                reply = connection.getresponse()
                text = reply.read()
                if reply.status != 204:
                    raise RuntimeError(f"remote write was answered {reply.status}: {text!r}")
        connection.close()
        return len(ends) * len(self.encoded)
