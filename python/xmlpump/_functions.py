"""A function's contract, from its signature and its docstring."""

import inspect
import re
import typing
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Annotated, Any

from ._loader import Unusable, short
from ._tool import MARK, Context, Options
from ._types import LISTS, REQUIRED, Field, Schema, Types, is_plain


class Function:
    def __init__(self, call: Callable[..., Any], options: Options) -> None:
        self.call = call
        self.name = options.name or call.__name__
        self.is_async = inspect.iscoroutinefunction(call)
        # Whether its last run was so short that a thread of its own would cost more.
        self.is_quick = False
        self.context: str | None = None
        # The defaults that the signature holds in a pydantic Field.
        self.defaults: dict[str, Any] = {}
        if not re.fullmatch(r"[^\W\d][\w.-]*", self.name):
            raise TypeError(f"{self.name!r} cannot be a tag")
        if inspect.isgeneratorfunction(call) or inspect.isasyncgenfunction(call):
            raise TypeError("a tool cannot yield; return a list")
        self.scope = getattr(inspect.unwrap(call), "__globals__", {})
        signature, (summary, about) = inspect.signature(call), read_docstring(call)
        parameters = (
            self.field(own, about.get(name)) for name, own in signature.parameters.items()
        )
        types = Types("validation")
        schema, self.convert = types.record(field for field in parameters if field)
        self.description = {
            "name": self.name,
            "description": options.description or summary or None,
            "arguments": types.whole(schema),
            "is_exact": not is_plain(types.whole(schema), is_result=False),
            "result": self.result(signature.return_annotation),
            "takes_context": self.context is not None,
        }

    def field(self, parameter: inspect.Parameter, description: str | None) -> Field | None:
        name, default = parameter.name, parameter.default
        if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            raise TypeError(f"{name}: a tool's parameters must each be passed by name")
        annotation = self.resolve(parameter.annotation)
        if annotation is Context or Context in typing.get_args(annotation):
            self.context = name
            return None
        if type(default).__name__ == "FieldInfo":
            if not default.is_required():
                self.defaults[name] = default
            shown = (
                REQUIRED if default.is_required() or default.default_factory else default.default
            )
            # No elements would stand for both the empty list and the default.
            if default.default_factory and (typing.get_origin(annotation) or annotation) in LISTS:
                shown = default.get_default(call_default_factory=True)
            annotation = Annotated[annotation, default]
            return Field(name, annotation, default.is_required(), shown, description)
        if default is parameter.empty:
            default = REQUIRED
        return Field(name, annotation, default is REQUIRED, default, description)

    def result(self, annotation: Any) -> Schema | None:
        """None leaves the reply unchecked, which keeps its JSON as it is."""
        types = Types("serialization")
        try:
            schema = types.whole(types.of(self.resolve(annotation)).schema)
        except Exception:
            return None
        return schema if is_plain(schema, is_result=True) else None

    def resolve(self, annotation: Any) -> Any:
        if annotation is inspect.Parameter.empty:
            return Any
        holder = SimpleNamespace(__annotations__={"own": annotation})
        return typing.get_type_hints(holder, self.scope, include_extras=True)["own"]


def find_functions(module: ModuleType, file: str) -> dict[str, Function]:
    functions: dict[str, Function] = {}
    for value in list(vars(module).values()):
        # A plain getattr could run the code of a proxy object.
        options = inspect.getattr_static(value, MARK, None)
        if not isinstance(options, Options):
            continue
        try:
            function = Function(value, options)
            if functions.setdefault(function.name, function).call is not value:
                raise TypeError(f"there is already a tool named {function.name}")
        except Exception as error:
            code = getattr(inspect.unwrap(value), "__code__", None)
            place = f"{short(code.co_filename)}:{code.co_firstlineno}" if code else file
            raise Unusable(f"{place}: {getattr(value, '__name__', value)}: {error}") from None
    if not functions:
        raise Unusable(f"{file} has no function with @tool")
    return functions


def read_docstring(function: object) -> tuple[str, dict[str, str]]:
    """The description, and what a Google, NumPy or Sphinx docstring says of each parameter."""
    kept: list[str] = []
    about: dict[str, str] = {}
    # Within a list of parameters: the pattern of an entry, and how far entries are indented.
    entry, margin, name = "", -1, ""
    lines = (inspect.getdoc(function) or "").splitlines()
    for line, following in zip(lines, [*lines[1:], ""], strict=False):
        words, indent = line.strip(), len(line) - len(line.lstrip())
        is_underlined = following.strip().startswith("---")
        if re.fullmatch(HEADING, words) and (words.endswith(":") or is_underlined):
            entry, margin, name = NUMPY if is_underlined else GOOGLE, -1, ""
        elif found := re.match(SPHINX, words):
            entry, margin, name = SPHINX, indent, found[1]
            about[name] = found[2]
        elif entry and (not words or words.startswith("---") or words.startswith(":type ")):
            pass
        elif name and indent > margin:
            about[name] = f"{about[name]} {words}".strip()
        elif entry and indent >= margin and not is_underlined and (found := re.match(entry, words)):
            margin, name = indent, found[1]
            about[name] = found[2]
        else:
            kept += ["", line] if entry and kept[-1:] != [""] else [line]
            entry, name = "", ""
    return "\n".join(kept).strip(), about


HEADING = r"(Args|Arguments|Parameters|Params|Keyword Args|Keyword Arguments):?"
GOOGLE = r"(\w+)\s*(?:\(.*?\))?\s*:\s*(.*)"
NUMPY = r"(\w+)\s*(?::.*)?()$"
SPHINX = r":param\s+(?:[^:]*\s)?(\w+):\s*(.*)"
