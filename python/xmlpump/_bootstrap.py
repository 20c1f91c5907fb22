"""What xmlpump runs with `python -c`. It takes the rest of this package from the first request."""

import sys

if sys.version_info < (3, 10):  # noqa: UP036
    sys.exit("xmlpump needs Python 3.10 or later, and this is " + sys.version.split()[0])
# A file such as the project's own json.py must not be taken for the standard library's.
sys.path[:] = [folder for folder in sys.path if folder]

import json
import os
from importlib.machinery import ModuleSpec
from types import ModuleType


class Embedded:
    """Imports the package that matches the binary, whichever one is installed."""

    def __init__(self, sources: dict[str, str]) -> None:
        self.sources = sources

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name not in self.sources:
            return None
        return ModuleSpec(name, self, is_package="." not in name)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        exec(compile(self.sources[name], f"<{name}>", "exec"), vars(module))


def main() -> None:
    # The pipes move to descriptors that no function, C library or child process will touch.
    requests, answers = open(os.dup(0), "rb"), open(os.dup(1), "wb")
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    setup = json.loads(requests.readline())
    sys.meta_path.insert(0, Embedded(setup["modules"]))
    from xmlpump._server import serve

    sys.argv.pop(0)
    serve(sys.argv[0], requests, answers, setup["max_bytes"])


if __name__ == "__main__":
    main()
