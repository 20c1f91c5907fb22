"""A program that is started again whenever it ends, as a service manager would."""

import resource
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path


class Supervised:
    def __init__(self, words: list[str], log: Path, environment: Mapping[str, str]) -> None:
        self.words, self.log, self.environment = words, log, environment
        self.lock = threading.RLock()
        self.is_wanted = True
        self.child = self.spawn()
        threading.Thread(target=self.supervise, daemon=True).start()

    def send(self, number: signal.Signals) -> None:
        self.child.send_signal(number)

    def fill_disk(self) -> None:
        """Every write to a file fails from now on, until it is started again."""
        with suppress(ProcessLookupError):
            resource.prlimit(self.child.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))

    @contextmanager
    def down(self) -> Iterator[None]:
        """Kills it, and keeps it from starting meanwhile."""
        with self.lock:
            self.child.kill()
            self.child.wait()
            yield

    def stop(self) -> None:
        with self.down():
            self.is_wanted = False

    def supervise(self) -> None:
        while self.is_wanted:
            time.sleep(0.05)
            with self.lock:
                if self.is_wanted and self.child.poll() is not None:
                    self.child = self.spawn()

    def spawn(self) -> subprocess.Popen[bytes]:
        with self.log.open("ab") as log:
            # Python ignores SIGXFSZ. Passing that on makes a write fail, in place of the process.
            return subprocess.Popen(
                self.words,
                cwd=self.log.parent,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                restore_signals=False,
            )


def free_ports(count: int) -> list[int]:
    """They are below the range from which the system picks, so that none is taken in a restart."""
    ports: list[int] = []
    start = 10_000 + time.time_ns() // 1000 % 20_000
    for port in range(start, start + 1000):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            ports.append(port)
        if len(ports) == count:
            break
    return ports
