"""Builds typed settings from TOML tables, with errors that name the full key."""

import dataclasses
import math
import re
import types
import typing
from pathlib import Path
from typing import Any, Literal, NamedTuple

import msgspec

from margintune.config.names import nearest, suggestion
from margintune.errors import InvalidInput

_PLAIN_WORDS = {
    "float": "a number",
    "int": "a whole number",
    "str": "text in quotes",
    "bool": "true or false",
    "array": "a list in [ ]",
    "object": "a table",
}


class Field(NamedTuple):
    """One key of a table: its attribute's name and type."""

    name: str
    kind: Any
    required: bool


def fields(kind: Any) -> dict[str, Field]:
    """A table's fields by key. Empty for a type that is not a table."""
    if isinstance(kind, type) and issubclass(kind, msgspec.Struct):
        return {
            field.encode_name: Field(field.name, _without_none(field.type), field.required)
            for field in msgspec.structs.fields(kind)
        }
    if dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return {
            field.name: Field(
                field.name, _without_none(hints[field.name]), field.default is dataclasses.MISSING
            )
            for field in dataclasses.fields(kind)
        }
    return {}


def all_keys(kind: Any, prefix: str = "") -> list[str]:
    """Every dotted key under a table. NAME stands for a name that the user chooses."""
    arguments = typing.get_args(kind)
    if typing.get_origin(kind) is dict:
        return all_keys(arguments[1], f"{prefix}NAME.")
    if typing.get_origin(kind) is tuple:
        return all_keys(arguments[0], prefix)
    keys = []
    for key, field in fields(kind).items():
        keys += [prefix + key, *all_keys(field.kind, f"{prefix}{key}.")]
    return keys


class Builder:
    """Builds the settings of type `root`. A `Path` is relative to `folder`."""

    def __init__(self, root: type, folder: Path) -> None:
        self._root = root
        self._folder = folder

    def build(self, kind: Any, value: object, key: str = "") -> Any:
        origin, arguments = typing.get_origin(kind), typing.get_args(kind)
        if fields(kind):
            return self._table(kind, _as_table(value, key), key)
        if origin is dict:
            entries = _as_table(value, key).items()
            return {
                name: self.build(arguments[1], item, _join(key, name)) for name, item in entries
            }
        if origin is tuple and arguments[-1] is Ellipsis and isinstance(value, list):
            return tuple(
                self.build(arguments[0], item, f"{key}[{index}]")
                for index, item in enumerate(value)
            )
        if kind is Path:
            return self._path(_leaf(str, value, key), key)
        return _leaf(kind, value, key)

    def _path(self, text: str, key: str) -> Path:
        if not text or not text.isprintable():
            raise InvalidInput(f"{key} is not a path: {text!r}. Put a backslash in 'single quotes'")
        try:
            return self._folder / Path(text).expanduser()
        except RuntimeError:
            raise InvalidInput(f"{key} starts with the home folder of an unknown user") from None

    def _table(self, kind: Any, table: dict[str, object], key: str) -> Any:
        known = fields(kind)
        for name in table:
            if name not in known:
                raise InvalidInput(
                    f"{_join(key, name)} is not a setting. {self._hint(name, known)}"
                )
        values = {}
        for name, field in known.items():
            if name in table:
                values[field.name] = self.build(field.kind, table[name], _join(key, name))
            elif field.required:
                raise InvalidInput(f"{_join(key, name)} is missing")
        try:
            return getattr(kind, "from_table", kind)(**values)
        except ValueError as error:
            raise InvalidInput(_locate(str(error), key, known)) from None

    def _hint(self, name: str, known: dict[str, Field]) -> str:
        """A right key under the wrong heading is as common as a misspelt one."""
        homes = [key.rpartition(".") for key in all_keys(self._root)]
        tables = [table for table, _, last in homes if last == name]
        if len(tables) == 1:
            place = f"under [{tables[0]}]" if tables[0] else "at the top, before any [table]"
            close = nearest(name, known)
            return f"It belongs {place}" + (f". Or did you mean {close}?" if close else ".")
        return suggestion(name, known)


def _without_none(kind: Any) -> Any:
    """TOML has no null, so a key that is present is never None."""
    if typing.get_origin(kind) in (typing.Union, types.UnionType):
        others = [member for member in typing.get_args(kind) if member is not types.NoneType]
        if len(others) == 1:
            return others[0]
    return kind


def _join(key: str, name: str) -> str:
    shown = name if re.fullmatch(r"[\w-]+", name) else repr(name)
    return f"{key}.{shown}" if key else shown


def _locate(message: str, key: str, known: dict[str, Field]) -> str:
    """A table's own checks start their message with the field: put the table before it."""
    if not key or message.startswith(f"{key}."):
        return message
    first_word = re.split(r"[ .:\[]", message, maxsplit=1)[0]
    return f"{key}.{message}" if first_word in known else f"{key}: {message}"


def _as_table(value: object, key: str) -> dict[str, object]:
    if not isinstance(value, dict):
        raise InvalidInput(f"{key} must be a table, such as [{key}] or {{ key = value }}")
    return value


def _leaf(kind: Any, value: object, key: str) -> Any:
    for item in value if isinstance(value, list) else [value]:
        if isinstance(item, float) and not math.isfinite(item):
            raise InvalidInput(f"{key} must be finite, not {item}")
        if isinstance(item, str) and "\N{REPLACEMENT CHARACTER}" in item:
            raise InvalidInput(f"{key} holds a character that is not UTF-8: save the file as UTF-8")
    choices = typing.get_args(kind)
    if typing.get_origin(kind) is Literal and value not in choices:
        hint = suggestion(str(value), map(str, choices))
        raise InvalidInput(f"{key} cannot be {value!r}. {hint}")
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        # Never the value itself, which may be a password.
        problem, _, place = str(error).partition(" - at `$")
        problem = re.sub(r"`([^`]*)`", lambda word: _PLAIN_WORDS.get(word[1], word[1]), problem)
        raise InvalidInput(f"{key}{place.rstrip('`')}: {problem[0].lower()}{problem[1:]}") from None
