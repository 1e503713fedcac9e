"""The public surface, a line for each thing that a user's program may rely on.

Before a release, ``python tests/release/surface.py [OUT_DIR]`` adds what is new to ``surface.txt``.
OUT_DIR holds the App's results for the ``everything`` fixture. No line is ever removed.
"""

import inspect
import re
import sys
import tomllib
from dataclasses import fields, is_dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path

import kalmotion

LIST = Path(__file__).with_name("surface.txt")
ROOT = Path(kalmotion.__file__).parents[1]


def listed():
    return set(LIST.read_text("utf-8").splitlines())


def arguments(name, function):
    for place, (key, given) in enumerate(inspect.signature(function).parameters.items()):
        if given.kind in (given.VAR_KEYWORD, given.VAR_POSITIONAL) or key in ("self", "cls"):
            continue
        if key.startswith("_"):
            continue
        where = "keyword" if given.kind is given.KEYWORD_ONLY else f"#{place}"
        need = "required" if given.default is given.empty else "optional"
        yield f"{name} takes {key} {where} {need}"


def members(name, value):
    """The arguments of a function; of a class, also its fields, properties and methods."""
    yield name
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return
    yield from arguments(name, value)
    if inspect.isclass(value):
        named = [f.name for f in fields(value)] if is_dataclass(value) else []
        for key in [*named, *getattr(value, "_fields", ()), *vars(value)]:
            member = inspect.getattr_static(value, key, None)
            if key.startswith("_"):
                continue
            yield f"{name} has {key}"
            if not isinstance(member, property | cached_property) and callable(
                method := getattr(value, key, None)
            ):
                yield from arguments(f"{name}.{key}", method)


def node_fields(name):
    from pydra.utils import get_fields

    interface = getattr(import_module("kalmotion.interfaces"), name)
    task = getattr(import_module("kalmotion.tasks"), name)
    sides = {
        "input": (interface.input_spec().trait_get(), get_fields(task)),
        "output": (interface.output_spec().trait_get(), get_fields(task.Outputs)),
    }
    for side, (traits, task_fields) in sides.items():
        for key in traits.keys() & {field.name for field in task_fields}:
            yield f"node {name} {side} {key}"


def workflow_fields(kind):
    from kalmotion.workflows.catalogue import graph_for

    graph = graph_for(kind)
    sides = {"input": graph.inputs, "output": graph.outputs, "option": graph.settings}
    return [f"workflow {kind} {side} {key}" for side, keys in sides.items() for key in keys]


def flags():
    from kalmotion.cli import gain, live
    from kalmotion.cli.parser import build_parser

    for action in build_parser()._actions:
        for flag in action.option_strings:
            yield f"flag {flag}"
            yield from (f"flag {flag} {choice}" for choice in action.choices or ())
    for parser in (live.build_parser(), gain.build_parser()):
        for action in parser._actions:
            yield from (f"{parser.prog} flag {flag}" for flag in action.option_strings)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    yield from (f"command {command}" for command in project["scripts"])


def programming_surface():
    """Names with their arguments and fields, the fields of nodes and workflows, and the flags."""
    page = next((ROOT / "docs").rglob("api.md")).read_text("utf-8")
    lines = set(flags())
    for module in map(import_module, re.findall(r"^\| `(kalmotion[.\w]*)` \|.*\|.*\|", page, re.M)):
        for name in module.__all__:
            full = f"{module.__name__}.{name}"
            if module.__name__ in ("kalmotion.interfaces", "kalmotion.tasks"):
                lines |= {full, *node_fields(name)}
            elif module.__name__ == "kalmotion.workflows" and name.startswith("run_"):
                lines |= {*members(full, getattr(module, name)), *workflow_fields(name[4:])}
            else:
                lines |= set(members(full, getattr(module, name)))
    return lines


def output_surface(out):
    """The files that the App made of the tests' study, and the columns of its tables."""
    lines = set()
    for path in out.glob("sub-*/**/*.*"):
        lines.add(f"file {path.relative_to(out)}")
        if path.suffix == ".tsv":
            names = path.read_text("utf-8").partition("\n")[0].split("\t")
            # How many numbered columns there are depends on the data.
            lines |= {f"file {path.name} column {n}" for n in names if not re.search(r"\d\d$", n)}
    return lines


if __name__ == "__main__":
    new = programming_surface().union(*(output_surface(Path(out)) for out in sys.argv[1:]))
    LIST.write_text("".join(f"{line}\n" for line in sorted(listed() | new)), "utf-8")
