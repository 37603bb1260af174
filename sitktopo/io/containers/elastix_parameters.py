"""elastix's parameter files, in its own text form or in TOML, and the chain in which each names the one before."""

import json
import re
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any, Self

import numpy as np

from sitktopo.core.spline import Array
from sitktopo.errors import InputError, warn
from sitktopo.io.containers.text import numbers_in, refuse_open_end, text_of
from sitktopo.io.reading import reading
from sitktopo.io.suffixes import has_suffix
from sitktopo.toolkits.transforms import refuse_many_parts

# Later versions dropped an s, and still read the first.
INITIAL_KEYS = ("InitialTransformParametersFileName", "InitialTransformParameterFileName")
NO_INITIAL = "NoInitialTransform"
ENTRY = re.compile(r'\s*(?:\((\w+)((?:[^"()]|"[^"]*")*+)\))?\s*(?://.*)?')


@dataclass(frozen=True)
class Parameters:
    """Each entry is a list of texts, numbers and, in TOML, truth values."""

    path: Path
    entries: dict[str, list[Any]]

    @classmethod
    def read(cls, path: Path) -> Self:
        with reading(path):
            text = text_of(path)
            if not has_suffix(path, (".toml",)):
                return cls(path, _entries(text))
            refuse_open_end(text)
            return cls(path, {key: v if isinstance(v, list) else [v] for key, v in tomllib.loads(text).items()})

    def write(self, path: Path) -> None:
        """The initial transform is named first, and the kind last, without which no reader takes a file that is cut."""
        entries = sorted(self.entries.items(), key=lambda entry: (entry[0] == "Transform") - (entry[0] in INITIAL_KEYS))
        if has_suffix(path, (".toml",)):
            lines = [f"{key} = {json.dumps(v[0] if len(v) == 1 else v, ensure_ascii=False)}" for key, v in entries]
        else:
            lines = [f"({key} {' '.join(map(_word, values))})" for key, values in entries]
        path.write_text("".join(f"{line}\n" for line in lines), errors="surrogateescape")

    def text(self, key: str, default: str | None = None) -> str:
        values = self._values(key, default)
        return str(values[0]).lower() if isinstance(values[0], bool) else str(values[0])

    def numbers(self, key: str, count: int, default: Any = None) -> Array:
        values = self._values(key, default)
        if len(values) != count:
            raise InputError(f"{self.path} has {len(values):,} values for {key}, and needs {count:,}.")
        return np.array(values, float)

    def with_(self, **entries: Any) -> Self:
        return replace(self, entries=self.entries | {key: np.ravel(value).tolist() for key, value in entries.items()})

    def named_file(self, name: str, beside: bool) -> Path:
        """Where elastix finds it, or else beside this file, as after the folder was moved."""
        given, own = Path(name), self.path.with_name(PureWindowsPath(name).name)
        found = [each for each in ([own] if beside else [given, self.path.parent / given, own]) if each.is_file()]
        if not found:
            raise InputError(f"{self.path} needs {name}, which is neither there nor beside it.")
        if any(not each.samefile(found[0]) and each.read_bytes() != found[0].read_bytes() for each in found):
            warn(f"As transformix does, {self.path} takes {found[0].absolute()}, and not the other file beside it.")
        return found[0]

    def _values(self, key: str, default: Any) -> list[Any]:
        if not self.entries.get(key) and default is None:
            raise InputError(f"{self.path} lacks elastix's {key}. It was cut short, or is not a transform's file.")
        return self.entries.get(key) or np.ravel(default).tolist()


def read_chain(path: Path, beside: bool = False) -> list[Parameters]:
    """In the order in which they act. With `beside`, the files that one names lie in its own folder."""
    chain = [Parameters.read(path)]
    while names := {chain[0].text(key, "") for key in INITIAL_KEYS} - {NO_INITIAL, ""}:
        if len(names) > 1:
            raise InputError(f"{chain[0].path} names two initial transforms.")
        initial = chain[0].named_file(names.pop(), beside)
        if any(initial.samefile(each.path) for each in chain):
            raise InputError(f"Its chain of initial transforms runs in a circle, through {initial}.")
        refuse_many_parts(len(chain) + 1)
        chain.insert(0, Parameters.read(initial))
    return chain


def _entries(text: str) -> dict[str, list[Any]]:
    entries: dict[str, list[Any]] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if not (match := ENTRY.fullmatch(line.strip())):
            raise ValueError(f"its line {number} is not one of elastix's (Key value) lines")
        if match[1] in entries:
            raise InputError(f"It gives {match[1]} twice.")
        if match[1]:
            entries[match[1]] = [*map(_value, re.findall(r'"[^"]*"|[^\s"]+', match[2]))]
    return entries


def _value(word: str) -> Any:
    if word[0] == '"' or word[0].isalpha():
        return word.strip('"')
    return int(word) if re.fullmatch(r"-?\d{1,18}", word) else numbers_in(word).item()


def _word(value: Any) -> str:
    if isinstance(value, bool):
        return f'"{str(value).lower()}"'
    return f'"{value}"' if isinstance(value, str) else repr(value)
