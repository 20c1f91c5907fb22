"""Runs a seeded mix of faults under load, and checks that each message ended once, with its reply.

The seed fixes the order of the faults and the messages. Their timing is up to the machine.
"""

import argparse
import random
import shutil
import sys
import tempfile
import time
from pathlib import Path

from checks import check_effects, check_store
from faults import Cluster, SingleFile, System
from load import Client, Ledger

SYSTEMS: dict[str, type[System]] = {"sqlite": SingleFile, "nats": Cluster}
CLIENTS = 3
# How long the work may take to end once every fault is over.
PATIENCE = 120


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("--binary", type=Path, required=True)
    parser.add_argument("--exchange", choices=list(SYSTEMS), help="default: both")
    parser.add_argument(
        "--seconds",
        type=float,
        default=60,
        help="for each exchange; each fault comes at least once",
    )
    arguments = parser.parse_args()
    names = [arguments.exchange] if arguments.exchange else list(SYSTEMS)
    binary = arguments.binary.resolve()
    return int(not all([run(name, binary, arguments.seed, arguments.seconds) for name in names]))


def run(name: str, binary: Path, seed: int, seconds: float) -> bool:
    folder, ledger = Path(tempfile.mkdtemp(prefix=f"chaos-{name}-")), Ledger()
    system = SYSTEMS[name](binary, folder, random.Random(seed), ledger)
    try:
        system.start()
        clients = [Client(number, seed, system.buses, ledger) for number in range(CLIENTS)]
        faults = inject(system, seconds)
        deadline = time.monotonic() + PATIENCE
        for client in clients:
            client.is_sending = False
        for client in clients:
            client.finish(deadline)
        logs = "".join(log.read_text() for log in folder.glob("node-*.log"))
        check_store(system.read(), ledger, "lost the last commits of the journal" in logs)
        check_effects(folder / "effects", ledger, system.may_overlap)
    except TimeoutError as error:
        ledger.fail("hang", str(error))
    finally:
        system.stop()
    if ledger.failures:
        for kind, examples in ledger.failures.items():
            print(f"{name}: FAILED: {kind} ({len(examples)}), such as: {examples[0][:400]}")
        print(f"{name}: the logs are in {folder}")
        return False
    print(f"{name}: ok: {len(ledger.messages)} messages ended once each, under {faults} faults")
    shutil.rmtree(folder)
    return True


def inject(system: System, seconds: float) -> int:
    """Runs whole rounds of all the faults, each in an order of its own. Gives their number."""
    end, count = time.monotonic() + seconds, 0
    while count == 0 or time.monotonic() < end:
        faults = system.faults()
        for fault in system.random.sample(faults, len(faults)):
            system.await_progress(PATIENCE)
            time.sleep(system.random.uniform(0, 0.5))
            system.note(fault.__name__)
            fault()
            count += 1
    system.await_progress(PATIENCE)
    return count


if __name__ == "__main__":
    sys.exit(main())
