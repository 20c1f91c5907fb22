"""Imports a tool file, and knows whether it, or a module of its project, has been edited since."""

import importlib
import importlib.util
import os
import sys
import traceback
from importlib import machinery
from pathlib import Path
from types import CodeType, ModuleType

# The organism's folder. A function may leave it.
HOME = Path.cwd()

sources: dict[str, bytes] = {}


class Unusable(Exception):
    """The file cannot be served. The text names the place."""


class FreshLoader(machinery.SourceFileLoader):
    """Ignores cached bytecode, which misses an edit of the same length within the same second."""

    def get_code(self, fullname: str) -> CodeType:
        sources[self.path] = source = self.get_data(self.path)
        return compile(source, self.path, "exec", dont_inherit=True)


def load(file: str) -> ModuleType:
    path = Path(os.path.abspath(file))
    if not path.is_file():
        raise Unusable(f"{file} is not found")
    # A file in a package is imported as a part of it, so that its relative imports work.
    folder, parts = path.parent, [] if path.stem == "__init__" else [path.stem]
    while (folder / "__init__.py").is_file() and folder.name.isidentifier():
        folder, parts = folder.parent, [folder.name, *parts]
    sys.path.insert(0, str(folder))
    sys.path += [str(other) for other in (path.parent, HOME) if other != folder]
    watch([HOME, path.parent])
    try:
        if folder != path.parent:
            return importlib.import_module(".".join(parts))
        is_taken = path.stem in sys.modules or path.stem in sys.stdlib_module_names
        name = "__tools__" if is_taken or "." in path.stem else path.stem
        loader = FreshLoader(name, str(path))
        spec = importlib.util.spec_from_file_location(name, path, loader=loader)
        assert spec is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        loader.exec_module(module)
        return module
    except BaseException as error:
        log_traceback(error)
        raise Unusable(f"{place(error) or file}: {summary(error)}") from None


def watch(roots: list[Path]) -> None:
    finder = machinery.FileFinder.path_hook(
        (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
        (FreshLoader, machinery.SOURCE_SUFFIXES),
        (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
    )
    standard = Path(os.__file__).parent

    def hook(entry: str) -> machinery.FileFinder:
        folder = Path(os.path.abspath(entry))
        is_installed = {"site-packages", "dist-packages"} & set(folder.parts)
        if is_installed or folder.is_relative_to(standard):
            raise ImportError
        if not any(folder.is_relative_to(root) for root in roots) and entry != sys.path[0]:
            raise ImportError
        return finder(str(folder))  # type: ignore[return-value]

    sys.path_hooks.insert(0, hook)
    sys.path_importer_cache.clear()


def is_edited() -> bool:
    try:
        return any(Path(path).read_bytes() != source for path, source in list(sources.items()))
    except OSError:
        return True


def place(error: BaseException) -> str | None:
    """The last line of the project's own that it passed."""
    lines = [(own.filename, own.lineno) for own in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError) and error.filename:
        lines.append((error.filename, error.lineno or 1))
    own = [f"{short(file)}:{line}" for file, line in lines if file in sources]
    return own[-1] if own else None


def summary(error: BaseException) -> str:
    try:
        text = error.msg if isinstance(error, SyntaxError) else str(error)
    except Exception:
        text = ""
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def log_traceback(error: BaseException) -> None:
    """In one write, so that it is one entry of the log, and without this package's first frames."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith("<"):
        frames = frames.tb_next
    lines = traceback.format_exception(type(error), error, frames)
    os.write(2, "".join(lines).encode(errors="backslashreplace"))


def short(file: str) -> str:
    return str(Path(file).relative_to(HOME)) if Path(file).is_relative_to(HOME) else file
