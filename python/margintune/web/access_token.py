"""The secret that lets the page send requests."""

import codecs
import os
import re
import secrets
from pathlib import Path
from typing import NamedTuple

from margintune.config.dashboards import WebConfig
from margintune.errors import InvalidInput

FILE_NAME = "web-token"

# Long enough that guessing is hopeless, and plain enough for an HTTP header.
_ACCEPTABLE = re.compile(r"[!-~]{16,512}")
_LARGEST_FILE = 4096  # bytes


class Token(NamedTuple):
    """The secret, and where it came from."""

    secret: str
    place: str  # where an operator finds it


def load_token(config: WebConfig, data_dir: Path) -> Token:
    """The configured token, or else one that is made once and kept in `data_dir`."""
    # No message repeats these two settings: someone may have typed the token there.
    if config.token_env is not None:
        if config.token_env not in os.environ:
            raise InvalidInput("web.token_env names an environment variable that is not set")
        return _checked(os.environ[config.token_env], f"the variable {config.token_env}")
    path = config.token_file or data_dir / FILE_NAME
    try:
        if config.token_file is None and not path.exists():
            _create(path)
        return _checked(_read(path), str(path.absolute()))
    except OSError as error:
        name = "web.token_file" if config.token_file else path
        raise InvalidInput(f"cannot use {name}: {error.strerror}") from None


def _create(path: Path) -> None:
    """By way of another name, so that a power cut leaves no empty token behind."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with open(draft, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        print(secrets.token_urlsafe(24), file=file, flush=True)
        os.fsync(file.fileno())
    draft.replace(path)


def _read(path: Path) -> str:
    with path.open("rb") as file:
        saved = file.read(_LARGEST_FILE)
    is_utf16 = saved.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return saved.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")


def _checked(text: str, place: str) -> Token:
    if not _ACCEPTABLE.fullmatch(text.strip()):
        raise InvalidInput(
            f"the web token in {place} must be 16 to 512 ASCII characters without spaces"
        )
    return Token(text.strip(), place)
