"""Add a listener over the privileged channel, call it on the bus, remove it and call again.

Needs lxml, cryptography and websockets, and the bus token in APP_TOKEN.
"""

import argparse
import base64
import os
import sys
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from lxml import etree
from websockets.sync.client import ClientConnection, connect

NS = "https://xml-pipeline.org/privileged-msg"
SHOUT = "{name: shout, exec: [tr, a-z, A-Z], io: text}"


def receive(socket: ClientConnection) -> etree._Element:
    """Read one frame, which is one XML document."""
    return etree.fromstring(socket.recv(timeout=30, decode=False))


class Admin:
    """Signs commands for one connection to the privileged channel."""

    def __init__(self, socket: ClientConnection, key: Ed25519PrivateKey) -> None:
        self.socket = socket
        self.key = key
        self.nonce = receive(socket).attrib["nonce"]
        self.last_id = 0

    def run(self, command: str, attributes: dict[str, str], text: str | None = None) -> None:
        """Send one command, and exit if it is refused."""
        self.last_id += 1
        request = etree.fromstring(f'<privileged-msg xmlns="{NS}"/>')
        payload = etree.SubElement(
            request, f"{{{NS}}}payload", id=str(self.last_id), nonce=self.nonce
        )
        etree.SubElement(payload, f"{{{NS}}}{command}", attributes).text = text

        canonical = etree.tostring(payload, method="c14n", exclusive=True, with_comments=False)
        signature = etree.SubElement(request, f"{{{NS}}}signature", algorithm="ed25519")
        signature.text = base64.b64encode(self.key.sign(canonical)).decode()

        self.socket.send(etree.tostring(request, encoding="unicode"))
        error = receive(self.socket).find(f"{{{NS}}}error")
        if error is not None:
            sys.exit(f"{command}: {error.get('code')}: {error.text}")


def call(bus: ClientConnection, message: str) -> None:
    """Send a message under a label, and print its replies until the thread is done."""
    bus.send(f"<?thread example?>{message}")
    while etree.QName(reply := receive(bus)).localname != "done":
        print(etree.tostring(reply, encoding="unicode"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--key", type=Path, required=True, metavar="FILE", help="admin key, PEM")
    parser.add_argument("--bus", default="ws://127.0.0.1:8765", metavar="URL")
    parser.add_argument("--admin", default="ws://127.0.0.1:8766", metavar="URL")
    args = parser.parse_args()

    token = os.environ.get("APP_TOKEN")
    if not token:
        parser.error("set APP_TOKEN to the token of the client `app`")
    key = load_pem_private_key(args.key.read_bytes(), password=None)
    if not isinstance(key, Ed25519PrivateKey):
        parser.error(f"{args.key} is not an Ed25519 key")

    with (
        connect(args.admin) as channel,
        connect(args.bus, additional_headers={"Authorization": f"Bearer {token}"}) as bus,
    ):
        admin = Admin(channel, key)
        admin.run("add-listener", {"visible-to": "app"}, SHOUT)
        try:
            call(bus, "<shout>hello</shout>")
        finally:
            admin.run("remove-listener", {"name": "shout"})
        call(bus, "<shout>hello</shout>")


if __name__ == "__main__":
    main()
