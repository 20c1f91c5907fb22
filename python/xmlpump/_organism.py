"""Starts an organism for a script or a test."""

import os
import secrets
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Mapping

File = str | os.PathLike[str]

# In seconds: how long the work in progress may take to finish.
PATIENCE = 10


class Organism:
    """It serves only us, and ends when its stdin does, so it cannot outlive this process."""

    def __init__(self, file: File, env: Mapping[str, str] | None) -> None:
        self.token = secrets.token_urlsafe()
        active = {"VIRTUAL_ENV": sys.prefix} if sys.prefix != sys.base_prefix else {}
        self.process = subprocess.Popen(
            [find_binary(), "--config", os.fspath(file), "run", "--private"],
            env={"XMLPUMP_LOG": "warn", **os.environ, **active, **(env or {})}
            | {"XMLPUMP_TOKEN": self.token},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )

    def wait_until_ready(self) -> str:
        """Gives its URL."""
        assert self.process.stdout
        url = self.process.stdout.readline().decode().strip()
        if not url:
            status = self.process.wait()
            raise RuntimeError(f"xmlpump ended with status {status}; its reason is on stderr")
        return url

    def stop(self) -> None:
        try:
            self.process.communicate(timeout=PATIENCE)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self.process.kill()
            self.process.wait()


def find_binary() -> str:
    """The one that was installed with this package, or else the one on the PATH."""
    user = sysconfig.get_preferred_scheme("user")
    folders = [sysconfig.get_path("scripts"), sysconfig.get_path("scripts", user)]
    # Where `pip install --target` puts it.
    if "__file__" in globals():
        folders.insert(0, os.path.join(os.path.dirname(os.path.dirname(__file__)), "bin"))
    found = shutil.which("xmlpump", path=os.pathsep.join([*folders, *os.get_exec_path()]))
    if found is None:
        raise FileNotFoundError("the program xmlpump is not found")
    return found
