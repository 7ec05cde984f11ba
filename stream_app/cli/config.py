"""Loads the configuration. A flag beats a REVSHARE_* variable, which beats the file."""

import difflib
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from stream_app.cluster.deployment import Deployment
from stream_app.engine.rejections import quoted
from stream_app.engine.rules import Contract, Rules
from stream_app.support.errors import RevshareError, UsageError
from stream_app.support.settings import problem_in


class Config(NamedTuple):
    rules: Rules
    deployment: Deployment


def load_config(file: Path | None, **flags: object) -> Config:
    """`flags` are deployment settings; those that are None were not given."""
    document = _read(file) if file else {}
    settings = {key: document.pop(key) for key in Deployment.model_fields if key in document}
    names = {}
    for key in Deployment.model_fields:
        if flags.get(key) is not None:
            settings[key], names[key] = flags[key], "--" + key.replace("_", "-")
        elif value := os.environ.get(variable := f"REVSHARE_{key.upper()}"):
            settings[key], names[key] = value, variable
    try:
        return Config(Rules(**document), Deployment(**settings))
    except ValidationError as error:
        raise _explained(error.errors()[0], file, names) from None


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
    key = ".".join(f'"{part}"' if "." in part else part for part in path)
    if error["type"] == "extra_forbidden":
        known = [*Contract.model_fields] if len(path) > 1 else [*Rules.model_fields, *Deployment.model_fields]
        hint = "".join(f"; did you mean {near}?" for near in difflib.get_close_matches(path[-1], known, 1, 0.75))
        if path[0] == "sellers" and isinstance(error["input"], dict):
            hint = "; a seller's name needs quotes if it has a dot"
        elif len(path) > 1 and path[-1] in Rules.model_fields | Deployment.model_fields:
            hint = "; it belongs above the first [section]"
        return RevshareError(f"{file}: unknown key {key}{hint}")
    problem = problem_in(error)
    if not path:
        return RevshareError(f"{file}: {problem}")
    name = names.get(key, f"{file}: {key}")
    return (UsageError if name.startswith("--") else RevshareError)(f"{name} {problem}, not {quoted(error['input'])}")
