"""What is checked once the work has ended: the exchange, and what the tool saw."""

from collections import Counter, defaultdict
from datetime import datetime
from pathlib import Path
from typing import Any

from load import Ledger


def check_store(records: list[dict[str, Any]], ledger: Ledger, has_lost_commits: bool) -> None:
    """Each conversation has one call from its client, and at most one reply to it.

    If a restore took back the journal's last commits but not their copies in another stream, those
    copies stay beside the run that follows. Each side of that restore then counts by itself.
    """

    def run_of(record: dict[str, Any]) -> tuple[str, int]:
        stored = datetime.fromisoformat(record["created_at"]).timestamp()
        restores = sum(end < stored for end in ledger.restored_at) if has_lost_commits else 0
        return record["conversation_id"], restores

    calls = Counter(run_of(record) for record in records if record["producer"] == "app")
    replies = Counter(
        run_of(record) for record in records if record["metadata"]["pump"]["to"] == "app"
    )
    for run in calls | replies:
        if calls[run] > 1 or replies[run] > 1:
            counts = f"{run[0]}: {calls[run]} calls, {replies[run]} replies"
            ledger.fail("a message was recorded twice", counts)
    answered = {conversation for conversation, _ in replies}
    for name, count in Counter(record["id"] for record in records).items():
        if count > 1:
            ledger.fail("two stored messages have one id", name)
    bodies = {record["body"]: record["conversation_id"] for record in reversed(records)}
    for message in ledger.messages.values():
        is_owed = message.is_done and ledger.is_current(message.sent_in)
        # Only a timer's payload is not unique.
        if (
            is_owed
            and "<sleep>" not in message.payload
            and bodies.get(message.payload) not in answered
        ):
            ledger.fail("a reply is not in the exchange", message.id)


def check_effects(file: Path, ledger: Ledger, may_overlap: bool) -> None:
    """A tool gets all its input, and a delivery's id stands for one message."""
    names, deliveries = defaultdict(set), defaultdict(set)
    for line in file.read_text().splitlines():
        delivery, name, last_word, company = line.split(",")
        if last_word != "end":
            ledger.fail("a tool acted on cut input", line[:100])
            continue
        if company != "alone" and not may_overlap:
            ledger.fail("two attempts ran side by side", line)
        names[delivery].add(name)
        deliveries[name].add(delivery)
    for delivery, own in names.items():
        if len(own) > 1:
            ledger.fail("a delivery's id was used again", f"{delivery}: {sorted(own)}")
    # A message whose receipt a restore took back runs again, as a new delivery.
    for name, own in deliveries.items():
        if len(own) > 1 and ledger.is_current(ledger.messages[name].sent_in):
            ledger.fail("a message ran as two deliveries", f"{name}: {sorted(own)}")
