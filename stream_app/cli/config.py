"""Loads the configuration. A flag beats a REVSHARE_* variable, which beats the file."""

import difflib
import functools
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from stream_app.cli.terminal import notify
from stream_app.cluster.deployment import Deployment
from stream_app.engine.rejections import quoted
from stream_app.engine.rules import Contract, Rules
from stream_app.support.errors import RevshareError, UsageError
from stream_app.support.settings import problem_in
from stream_app.wire.sources.settings import FIELDS, MappedField, Source

_PATTERN = re.compile(r"[*?]|^\^|[$%]$")


class Config(NamedTuple):
    rules: Rules
    deployment: Deployment


def load_config(file: Path | None, **flags: object) -> Config:
    """`flags` are deployment settings; those that are None were not given."""
    document = _read(file) if file else {}
    settings = {key: document.pop(key) for key in Deployment.model_fields if key in document}
    if file:
        _find_schemas(settings.get("sources"), file.parent)
    names = {}
    for key in Deployment.model_fields:
        if flags.get(key) is not None:
            settings[key], names[key] = flags[key], "--" + key.replace("_", "-")
        elif value := os.environ.get(variable := f"REVSHARE_{key.upper()}"):
            settings[key], names[key] = value, variable
    try:
        config = Config(Rules(**document), Deployment(**settings))
    except ValidationError as error:
        raise _explained(error.errors()[0], file, names) from None
    for seller in filter(_PATTERN.search, config.rules.sellers):
        _warn_once(f"{file}: sellers.{quoted(seller)} is no pattern, and applies only to a seller of exactly that name")
    return config


@functools.cache  # a command may load its configuration twice
def _warn_once(warning: str) -> None:
    notify(f"warning: {warning}")


def _find_schemas(sources: object, folder: Path) -> None:
    """A schema file is looked for beside the configuration, and then in the working folder."""
    for source in sources.values() if isinstance(sources, dict) else ():
        if isinstance(source, dict) and isinstance(name := source.get("schema"), str) and (folder / name).exists():
            source["schema"] = folder / name


def _read(file: Path) -> dict[str, Any]:
    try:
        data = file.read_bytes()
        return tomllib.loads(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise RevshareError(f"cannot read {file}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise RevshareError(f"{file} is not UTF-8 text") from None
    except tomllib.TOMLDecodeError as error:
        raise RevshareError(f"{file} is not valid TOML: {error}") from None


def _explained(error: Mapping[str, Any], file: Path | None, names: Mapping[str, str]) -> RevshareError:
    path = [str(part) for part in error["loc"]]
    is_source = path[:1] == ["sources"]
    if is_source and path[2:3] == ["fields"] and path[4:] in (["path"], ["[key]"]):
        del path[4:]
    key = ".".join(f'"{part}"' if "." in part else part for part in path)
    if error["type"] == "extra_forbidden":
        known = [*Contract.model_fields] if len(path) > 1 else [*Rules.model_fields, *Deployment.model_fields]
        if is_source:
            known = [each.alias or name for name, each in (MappedField if path[3:] else Source).model_fields.items()]
        hint = "".join(f"; did you mean {near}?" for near in difflib.get_close_matches(path[-1], known, 1, 0.75))
        if path[0] == "sellers" and isinstance(error["input"], dict):
            hint = "; a seller's name needs quotes if it has a dot"
        elif len(path) > 1 and path[-1] in Rules.model_fields | Deployment.model_fields:
            hint = "; it belongs above the first [section]"
        elif is_source and len(path) == 3 and path[-1] in FIELDS:
            hint = f"; it belongs under [sources.{path[1]}.fields]"
        return RevshareError(f"{file}: unknown key {key}{hint}")
    problem = problem_in(error)
    if not path:
        return RevshareError(f"{file}: {problem}")
    if is_source and error["type"] == "missing":
        return RevshareError(f"{file}: {key} is missing")
    if is_source and len(path) == 2 and error["type"] == "value_error":
        return RevshareError(f"{file}: {key} {problem}")
    name = names.get(key, f"{file}: {key}")
    return (UsageError if name.startswith("--") else RevshareError)(f"{name} {problem}, not {quoted(error['input'])}")
