"""Starting ratewatch and its peers on loopback, and measuring their processes."""

import json
import os
import re
import signal
import socket
import subprocess
import tempfile
import threading
import time
import urllib.request
from abc import ABC, abstractmethod
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import groupby
from pathlib import Path
from typing import Self

from workload import Alert, Rule

RATEWATCH = str(Path(__file__).resolve().parent.parent / "target/release/ratewatch")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def get(port: int, path: str) -> str:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}{path}", timeout=60) as reply:
        return str(reply.read().decode())


def wait_until_up(port: int, path: str) -> None:
    for _ in range(6_000):
        try:
            get(port, path)
            return
        except OSError:
            time.sleep(0.01)
    raise RuntimeError(f"nothing answers {path}")


def metric(port: int, name: str) -> float:
    """The sum of a metric's series."""
    return sum(map(float, re.findall(rf"^{name}(?:{{.*}})? (\S+)$", get(port, "/metrics"), re.MULTILINE)))


def cpu_seconds(pid: int) -> float:
    # This is how Linux numbers the CPU clock of another process.
    return time.clock_gettime(~pid << 3 | 2)


class Postgres:
    """A server for the state of replicas."""

    def __enter__(self) -> Self:
        self.scratch, port = tempfile.TemporaryDirectory(), free_port()
        os.chmod(self.scratch.name, 0o777)
        self.url = f"postgres://bench@127.0.0.1:{port}/postgres"
        self.run("initdb", "-U", "bench", "-A", "trust")
        self.run("pg_ctl", "start", "-l", "log", "-o", f"-p {port} -k ''")
        return self

    def __exit__(self, *_: object) -> None:
        self.run("pg_ctl", "stop", "-m", "immediate")
        self.scratch.cleanup()

    def run(self, name: str, *arguments: str) -> None:
        program = max(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
        user = "postgres" if os.geteuid() == 0 else None
        command = [str(program), "-D", "data", *arguments]
        subprocess.run(command, cwd=self.scratch.name, user=user, check=True, stdout=subprocess.DEVNULL)

    def cpu_seconds(self) -> float:
        """Of the server's processes, also of those that have ended."""
        server = int(Path(self.scratch.name, "data/postmaster.pid").read_text().split()[0])
        children = Path(f"/proc/{server}/task/{server}/children").read_text().split()
        ticks_of_ended = Path(f"/proc/{server}/stat").read_text().split()[15:17]
        living = sum(cpu_seconds(pid) for pid in [server, *map(int, children)])
        return living + sum(map(int, ticks_of_ended)) / os.sysconf("SC_CLK_TCK")


class Hook(ThreadingHTTPServer):
    """Takes the webhooks of ratewatch and of Alertmanager."""

    request_queue_size = 256

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), HookHandler)
        self.url = f"http://127.0.0.1:{self.server_port}/"
        self.label = "host"
        self.firing: set[Alert] = set()
        self.seconds_after_tick: list[float] = []
        threading.Thread(target=self.serve_forever, daemon=True).start()


class HookHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server: Hook

    def do_POST(self) -> None:
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        alerts = [(body, alert) for body in message.get("notifications", [message]) for alert in body["alerts"]]
        for body, alert in (pair for pair in alerts if pair[1]["status"] == "firing"):
            if "trigger" in body:
                self.server.seconds_after_tick.append(time.time() - datetime.fromisoformat(body["time"]).timestamp())
                self.server.firing.add((body["trigger"], alert["group"].get(self.server.label, "")))
            else:
                self.server.firing.add((alert["labels"]["alertname"], alert["labels"][self.server.label]))
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")


class Engine(ABC):
    """All the processes of one engine. It starts without rules, so that loading history is measured alone."""

    name: str

    def __init__(self) -> None:
        self.scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self.scratch.name)
        self.processes: list[subprocess.Popen[bytes]] = []
        self.port = free_port()
        self.hook = Hook()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        self.hook.shutdown()
        self.scratch.cleanup()

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def watch(self, rules: list[Rule]) -> None: ...

    @abstractmethod
    def evaluations(self) -> float: ...

    def is_settled(self) -> bool:
        """Whether it has finished the work that loading history left it, which is no part of its steady state."""
        return True

    def kill(self) -> None:
        while self.processes:
            process = self.processes.pop()
            process.kill()
            process.wait()

    def write(self, name: str, content: object) -> None:
        """JSON is YAML too."""
        (self.folder / name).write_text(json.dumps(content, indent=1))

    def spawn(self, *command: str) -> None:
        with (self.folder / "log").open("a") as log:
            self.processes.append(subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log))

    def cpu_seconds(self) -> float:
        return sum(cpu_seconds(process.pid) for process in self.processes)

    def peak_mib(self) -> float:
        statuses = (Path(f"/proc/{process.pid}/status").read_text() for process in self.processes)
        return sum(int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) for status in statuses) / 1_024


class Ratewatch(Engine):
    name = "ratewatch"

    def __init__(self, **settings: object) -> None:
        super().__init__()
        self.configure(settings)
        self.write("t.yaml", [])

    def configure(self, settings: dict[str, object]) -> None:
        recipients = {"hook": {"webhook": {"url": self.hook.url}}}
        config = {"listen": f"127.0.0.1:{self.port}", "triggers": "t.yaml", "recipients": recipients}
        self.write("ratewatch.yaml", config | settings)

    def start(self) -> None:
        self.spawn(RATEWATCH, "run")
        wait_until_up(self.port, "/readyz")

    def load(self, triggers: list[dict[str, object]]) -> None:
        self.write("t.yaml", triggers)
        self.processes[0].send_signal(signal.SIGHUP)

    def watch(self, rules: list[Rule]) -> None:
        self.load([rule.trigger() for rule in rules])

    def evaluations(self) -> float:
        if metric(self.port, "ratewatch_evaluation_failures_total"):
            raise RuntimeError(get(self.port, "/api/status"))
        return metric(self.port, "ratewatch_evaluations_total")


class Peer(Engine):
    """Notifies through Alertmanager."""

    def start_alertmanager(self) -> str:
        port = free_port()
        route = {"receiver": "hook", "group_by": ["..."], "group_wait": "0s"}
        self.write(
            "am.yaml", {"route": route, "receivers": [{"name": "hook", "webhook_configs": [{"url": self.hook.url}]}]}
        )
        flags = ["--config.file=am.yaml", "--storage.path=am", "--cluster.listen-address="]
        self.spawn("prometheus-alertmanager", f"--web.listen-address=127.0.0.1:{port}", *flags)
        wait_until_up(port, "/-/ready")
        return f"127.0.0.1:{port}"

    def write_rules(self, rules: list[Rule]) -> None:
        groups = [
            {"name": name, "interval": "10s", "rules": [{"alert": rule.name, "expr": rule.promql} for rule in same]}
            for name, same in groupby(rules, lambda rule: rule.group)
        ]
        self.write("rules.yaml", {"groups": groups})


class Prometheus(Peer):
    name = "Prometheus"

    def start(self) -> None:
        self.write("prometheus.yaml", {})
        flags = ["--config.file=prometheus.yaml", "--storage.tsdb.path=data", "--web.enable-remote-write-receiver"]
        self.spawn("prometheus", f"--web.listen-address=127.0.0.1:{self.port}", *flags)
        wait_until_up(self.port, "/-/ready")

    def watch(self, rules: list[Rule]) -> None:
        self.write_rules(rules)
        alerting = {"alertmanagers": [{"static_configs": [{"targets": [self.start_alertmanager()]}]}]}
        self.write("prometheus.yaml", {"rule_files": ["rules.yaml"], "alerting": alerting})
        self.processes[0].send_signal(signal.SIGHUP)

    def evaluations(self) -> float:
        return metric(self.port, "prometheus_rule_evaluations_total")

    def is_settled(self) -> bool:
        has_old_head = time.time() - metric(self.port, "prometheus_tsdb_head_min_time_seconds") > 3.1 * 3_600
        return not has_old_head and not list(self.folder.glob("data/*.tmp*"))


class Vmalert(Peer):
    name = "vmalert"

    def start(self) -> None:
        flags = ["-storageDataPath=data", "-search.latencyOffset=1s"]
        self.spawn("victoria-metrics", f"-httpListenAddr=127.0.0.1:{self.port}", *flags)
        wait_until_up(self.port, "/health")

    def watch(self, rules: list[Rule]) -> None:
        self.write_rules(rules)
        self.own_port = free_port()
        flags = [f"-datasource.url=http://127.0.0.1:{self.port}", f"-notifier.url=http://{self.start_alertmanager()}"]
        flags += ["-rule.evalDelay=1s"]
        self.spawn("vmalert", "-rule=rules.yaml", f"-httpListenAddr=127.0.0.1:{self.own_port}", *flags)
        wait_until_up(self.own_port, "/health")

    def evaluations(self) -> float:
        return metric(self.own_port, "vmalert_execution_total")
