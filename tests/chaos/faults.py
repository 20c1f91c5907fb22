"""The two systems under test, and what can be done to each."""

import json
import os
import random
import shutil
import sqlite3
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from signal import SIGCONT, SIGKILL, SIGSTOP, SIGTERM
from typing import Any

from load import TOKEN, Ledger
from process import Supervised, free_ports

ORGANISM = """name: chaos
listeners:
  - {{name: calculator, capability: calculator.add}}
  - {{name: timer, capability: timer.sleep}}
  - {{name: relay, exec: [sed, s/relay/add/g], tools: [calculator]}}
  - {{name: effect, io: text, exec: [sh, effect.sh], max_concurrent: {slots}}}
limits: {{max_attempts: 1000}}
bus: {{listen: '127.0.0.1:0', clients: [{{name: app, token_env: APP_TOKEN, tools: all}}]}}
admin: {{listen: '127.0.0.1:0', keys: [admin.pub]}}
{exchange}
"""

# It reads slowly, so that a kill often finds it with input unread.
EFFECT = """ulimit -S -f unlimited
exec 3>> "locks/$XMLPUMP_DELIVERY"
flock -n 3 && company=alone || company=overlapped
sleep 0.1
text=$(cat)
echo "$XMLPUMP_DELIVERY,${text%% *},$(printf %s "$text" | tail -c 3),$company" >> effects
sleep 0.05
printf %s "${text%% *}"
"""


class System:
    node_count = 1
    # Whether two attempts at one delivery may run at once.
    may_overlap = False

    def __init__(self, binary: Path, folder: Path, choices: random.Random, ledger: Ledger) -> None:
        self.binary, self.folder, self.random, self.ledger = str(binary), folder, choices, ledger
        self.ports = free_ports(12)
        self.buses, self.admins = self.ports[: self.node_count], self.ports[3:6]
        self.environment = {"PATH": os.environ["PATH"], "APP_TOKEN": TOKEN}
        self.nodes: list[Supervised] = []

    def exchange(self) -> str:
        return "exchange: sqlite"

    def faults(self) -> list[Callable[[], None]]:
        return [self.kill, self.kill, self.terminate_twice, self.pause, self.reload]

    def create_streams(self) -> None:
        """Readies the exchange, if the nodes cannot be left to."""

    def start(self) -> None:
        (self.folder / "locks").mkdir()
        (self.folder / "effects").touch()
        (self.folder / "effect.sh").write_text(EFFECT)
        self.configure()
        self.run("keygen", "admin")
        self.create_streams()
        for number, (bus, admin) in enumerate(zip(self.buses, self.admins, strict=False)):
            words = [self.binary, "run", f"--bus=127.0.0.1:{bus}", f"--admin=127.0.0.1:{admin}"]
            log = self.folder / f"node-{number}.log"
            self.nodes.append(Supervised(words, log, self.environment))

    def stop(self) -> None:
        for node in self.nodes:
            node.stop()

    def read(self) -> list[dict[str, Any]]:
        return [json.loads(line) for line in self.run("exchange", "--json", "read").splitlines()]

    def await_progress(self, seconds: float) -> None:
        """Waits until more messages have ended than were in flight."""
        deadline, goal = time.monotonic() + seconds, self.ledger.done + 16
        while self.ledger.done < goal:
            if time.monotonic() > deadline:
                raise TimeoutError(f"no progress in {seconds} s, with no fault left")
            time.sleep(0.02)

    def note(self, text: str) -> None:
        with (self.folder / "faults.log").open("a") as log:
            print(time.strftime("%H:%M:%S", time.gmtime()), text, file=log)

    def kill(self) -> None:
        self.random.choice(self.nodes).send(SIGKILL)

    def terminate_twice(self) -> None:
        child = self.random.choice(self.nodes).child
        for _ in range(2):
            child.send_signal(SIGTERM)
            time.sleep(0.05)
        self.await_exit(child, "a second SIGTERM")

    def pause(self) -> None:
        with paused([self.random.choice(self.nodes)]):
            time.sleep(self.random.uniform(0.5, 4))

    def reload(self) -> None:
        self.configure()
        url = f"ws://127.0.0.1:{self.admins[self.random.randrange(self.node_count)]}"
        # The node may be starting again.
        with suppress(subprocess.CalledProcessError):
            self.run("admin", "--url", url, "hot-reload")

    def await_exit(self, child: subprocess.Popen[bytes], cause: str) -> None:
        try:
            child.wait(30)
        except subprocess.TimeoutExpired:
            self.ledger.fail("a process did not end", f"after {cause}")
            child.kill()

    @contextmanager
    def restoring(self) -> Iterator[None]:
        self.ledger.era += 1
        yield
        self.ledger.restored_at.append(time.time())
        self.ledger.era += 1

    def configure(self) -> None:
        text = ORGANISM.format(slots=self.random.randint(3, 8), exchange=self.exchange())
        (self.folder / "organism.new").write_text(text)
        (self.folder / "organism.new").replace(self.folder / "organism.yaml")

    def run(self, *words: str) -> str:
        return subprocess.check_output(
            [self.binary, *words],
            cwd=self.folder,
            stderr=subprocess.DEVNULL,
            text=True,
            timeout=120,
        )


class SingleFile(System):
    def faults(self) -> list[Callable[[], None]]:
        return [*super().faults(), self.restore, self.fill_disk]

    def restore(self) -> None:
        file, backup = self.folder / ".xmlpump/exchange.db", self.folder / "backup.db"
        backup.unlink(missing_ok=True)
        with (
            closing(sqlite3.connect(f"file:{file}?mode=ro", uri=True)) as source,
            closing(sqlite3.connect(backup)) as copy,
        ):
            source.backup(copy)
        self.await_progress(60)
        with self.nodes[0].down(), self.restoring():
            for suffix in ["-wal", "-shm"]:
                Path(f"{file}{suffix}").unlink(missing_ok=True)
            shutil.copyfile(backup, file)

    def fill_disk(self) -> None:
        child = self.nodes[0].child
        self.nodes[0].fill_disk()
        self.await_exit(child, "a full disk")


class Cluster(System):
    node_count = 3
    # A node that was paused goes on with what other nodes have taken over.
    may_overlap = True
    servers: list[Supervised]

    def exchange(self) -> str:
        urls = ",".join(f"nats://127.0.0.1:{port}" for port in self.ports[6:9])
        return f"exchange: '{urls}'\nnats: {{replicas: 3, lease: 2s}}"

    def faults(self) -> list[Callable[[], None]]:
        own = [self.kill_server, self.pause_server, self.restore, self.fill_disks]
        return [*super().faults(), *own]

    def start(self) -> None:
        self.servers = []
        for number, (port, route) in enumerate(zip(self.ports[6:9], self.ports[9:], strict=True)):
            routes = ",".join(f"nats://127.0.0.1:{own}" for own in self.ports[9:] if own != route)
            words = (
                f"nats-server -js -a 127.0.0.1 -p {port} -n s{number} -sd stores/{number} "
                f"--cluster_name chaos --cluster nats://127.0.0.1:{route} --routes {routes}"
            )
            log = self.folder / f"server-{number}.log"
            self.servers.append(Supervised(words.split(), log, self.environment))
        super().start()

    def create_streams(self) -> None:
        """Servers that start together now and then form a cluster that can place no stream."""
        for _ in range(4):
            for _ in range(3):
                time.sleep(1)
                with suppress(subprocess.CalledProcessError):
                    self.run("exchange", "read")
                    return
            with self.servers_down():
                shutil.rmtree(self.folder / "stores")
        raise TimeoutError("the NATS servers did not form a cluster")

    @contextmanager
    def servers_down(self) -> Iterator[None]:
        with ExitStack() as stack:
            for server in self.servers:
                stack.enter_context(server.down())
            yield

    def stop(self) -> None:
        super().stop()
        for server in self.servers:
            server.stop()

    def kill_server(self) -> None:
        with self.random.choice(self.servers).down():
            time.sleep(self.random.uniform(0, 2))

    def pause_server(self) -> None:
        with paused([self.random.choice(self.servers)]):
            time.sleep(self.random.uniform(0.5, 4))

    def restore(self) -> None:
        """All the servers lose their tails, as at a power cut. The nodes keep running."""
        stores, backup = self.folder / "stores", self.folder / "backup"
        with paused(self.servers):
            shutil.copytree(stores, backup)
        self.await_progress(120)
        with self.restoring(), self.servers_down():
            shutil.rmtree(stores)
            backup.rename(stores)

    def fill_disks(self) -> None:
        for server in self.random.sample(self.servers, self.random.choice([1, 3])):
            server.fill_disk()
        time.sleep(self.random.uniform(1, 4))
        # A server that has had a failed write must be started again.
        for server in self.servers:
            server.send(SIGKILL)


@contextmanager
def paused(processes: list[Supervised]) -> Iterator[None]:
    for process in processes:
        process.send(SIGSTOP)
    try:
        time.sleep(0.05)
        yield
    finally:
        for process in processes:
            process.send(SIGCONT)
