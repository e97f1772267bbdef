"""YAML as people mean it: `1e-6` is a number, while `NO`, `06037` and `2001-01-01` are text."""

import re
from collections.abc import Hashable
from typing import Any

import yaml

from bayes_epi.errors import InputError
from bayes_epi.text import decode

MOST_BYTES = 2**20
MOST_NESTING = 20
MOST_VALUES = 100_000
# PyYAML's words for what editors and word processors do, and ours.
_REMEDIES = {
    r"character '\\t'": " Indent with spaces, not tabs.",
    "escape": " Write a Windows path in single quotes, or with forward slashes.",
    "character '%'": " Put a value that starts with % in quotes.",
    "character '`'": " Put a value that starts with a backtick in quotes.",
}
_CURLED = re.compile(r"(?<=[\s\[{,])[“„‘]([^“”„‘’\n]*)[”“’](?=\s*([\]},#]|$))", re.MULTILINE)
_FENCED = re.compile(r"\A\s*```\w*(.*)```\s*\Z", re.DOTALL)
_WHOLE = r"[-+]?(0|[1-9]\d*)"
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": _WHOLE,
    "float": rf"({_WHOLE}(\.\d*)?|[-+]?\.\d+)([eE][-+]?\d+)?",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012 (PyYAML's own registry)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"the key '{key.value}' is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    """Quotes text that either this loader or a plain one would take for a number."""


for _tag, _pattern in _SCALARS.items():
    for _side in (_Loader, _Dumper):
        _side.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None)


def parse_yaml(text: str | bytes, origin: str) -> Any:
    if len(text) > MOST_BYTES:
        raise InputError(f"{origin} is over {MOST_BYTES // 2**20} MiB, the limit for a config. Is it the data?")
    if isinstance(text, bytes):
        text = _as_typed(decode(text, origin, None, "Save it as UTF-8.")[0])
    try:
        _check_size(text, origin)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        remedy = next((words for sign, words in _REMEDIES.items() if re.search(sign, str(error.problem))), "")
        raise InputError(f"{origin}{line}: this is not valid YAML: {error.problem}.{remedy}") from None
    except yaml.reader.ReaderError as error:
        number = text.count("\n", 0, error.position) + 1
        raise InputError(f"{origin}, line {number}: it holds a control character. Save it as plain text.") from None
    except InputError:
        raise
    except (ValueError, KeyError, AttributeError) as error:  # how PyYAML meets a value that belies its tag
        raise InputError(f"{origin}: a value cannot be read ({error}). Put it in quotes, with no `!!` tag.") from None


def _as_typed(text: str) -> str:
    """Undo what pasting from a page or a word processor does: a code fence, no-break spaces and curled quotes."""
    text = _FENCED.sub(r"\1", text).replace("\xa0", " ")
    return _CURLED.sub(lambda match: "'{}'".format(match[1].replace("'", "''")), text)


def _check_size(text: str, origin: str) -> None:
    """From the parser's events, before anything is built. An alias counts as all that it stands for."""
    values, opened = 0, []
    sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            sizes[event.anchor] = MOST_VALUES  # until it ends, since an alias inside it would never end
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = values - before
        values += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > MOST_NESTING:
            raise InputError(f"{origin} is nested over {MOST_NESTING} deep, which is the limit. Check its brackets.")
        if values > MOST_VALUES:
            raise InputError(f"{origin} holds over {MOST_VALUES:,} values, which is the limit. Check its aliases.")


def format_yaml(values: Any) -> str:
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)
