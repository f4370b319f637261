"""Write the manual's reference from the public names, signatures and docstrings.

python scripts/reference.py docs/reference.md
"""

import dataclasses
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import adaptreg as ar

OPENING = """\
# Reference

Every public name, after `import adaptreg as ar`. `make reference` writes this page from the
docstrings. A *collective* call must be made on all ranks.
"""
SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Note):\n((?:(?: {4}.*)?(?:\n|$))+)", re.M)


class Source(str):
    """Text that a signature shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def default(value: Any) -> Any:
    """A default, in words that do not change from run to run."""
    if type(value).__module__.startswith("mpi4py"):
        return Source("MPI.COMM_WORLD")
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        changed = {f.name: given for f in fields if (given := getattr(value, f.name)) != f.default}
        arguments = ", ".join(f"{name}={given!r}" for name, given in changed.items())
        return Source(f"{type(value).__name__}({arguments})")
    if inspect.isfunction(value):
        return Source(value.__name__)
    return value


def signature(name: str, item: Any) -> str:
    """How it is called, without the types."""
    parameters = [
        parameter.replace(annotation=parameter.empty, default=default(parameter.default))
        for parameter in inspect.signature(item).parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    call = f"{name}{inspect.Signature(parameters)}"
    wrapped = textwrap.fill(call, 96, subsequent_indent="    ", break_on_hyphens=False)
    return f"```text\n{wrapped}\n```"


def prose(item: Any) -> str:
    """A docstring in Google's style, as Markdown."""

    def section(found: re.Match) -> str:
        title, body = found[1], textwrap.dedent(found[2]).strip()
        if title in ("Returns", "Note"):
            return f"{'Returns: ' * (title == 'Returns')}{body}\n\n"
        entries = re.sub(r"^([\w, *]+): ", r"- `\1`: ", body, flags=re.M).replace("\n    ", "\n  ")
        return f"{title.replace('Args', 'Arguments')}:\n\n{entries}\n\n"

    return SECTION.sub(section, inspect.getdoc(item) or "").strip()


def members(kind: type) -> Iterator[str]:
    """A list item for each public method and property that the library gives a class."""
    for name, member in inspect.getmembers(kind):
        code = member.fget if isinstance(member, property) else getattr(member, "func", member)
        ours = inspect.isfunction(code) and code.__module__.startswith("adaptreg")
        if ours and code.__doc__ and (name == "__call__" or not name.startswith("_")):
            call = " ".join(signature(name, code).split()[1:-1]) if code is member else name
            yield f"- `{call}`: " + textwrap.indent(prose(code), "  ").lstrip()


def entry(name: str, item: Any, *, called: bool = True) -> Iterator[str]:
    """The paragraphs about a class or a function."""
    yield f"### `{name}`"
    if called:
        yield signature(name, item)
    yield prose(item)
    if inspect.isclass(item) and (listed := "\n".join(members(item))):
        yield from ("Methods and properties:", listed)


def paragraphs() -> Iterator[str]:
    """The whole page."""
    from adaptreg.io.packing import PackedResult
    from adaptreg.io.schema import RECORDS

    items = {name: getattr(ar, name) for name in [*ar.__all__, "plot"]}
    modules = {name: item for name, item in items.items() if inspect.ismodule(item)}
    returned = {name: record.kind for name, record in RECORDS.items()}
    returned["PackedResult"] = PackedResult
    yield OPENING.strip()
    yield "## Problems and functions"
    for name, item in items.items():
        if name not in modules and name not in returned:
            is_error = inspect.isclass(item) and issubclass(item, Exception)
            yield from entry(f"ar.{name}", item, called=not is_error)
    yield "## What a run returns"
    for name, kind in sorted(returned.items(), key=lambda pair: (pair[0] not in items, pair[0])):
        yield from entry(f"ar.{name}" if name in items else name, kind, called=False)
        names = [field.name for field in dataclasses.fields(kind) if field.name[0] != "_"]
        yield textwrap.fill(f"All fields: {', '.join(f'`{name}`' for name in names)}.", 100)
    for name, module in modules.items():
        yield from (f"## `ar.{name}`", prose(module))
        for inner in module.__all__:
            yield from entry(f"ar.{name}.{inner}", getattr(module, inner))


if __name__ == "__main__":
    Path(sys.argv[1]).write_text("\n\n".join(filter(None, paragraphs())) + "\n")
