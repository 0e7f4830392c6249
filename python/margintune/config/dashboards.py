"""The `[web]` and `[home_assistant]` tables. Each is off unless present."""

import re
from pathlib import Path

import msgspec

from margintune.errors import InvalidInput

_HOST_NAME = re.compile(r"[\w-]+(\.[\w-]+)*\.?", re.ASCII)
_TOPIC_LEVELS = re.compile(r"[^/+#\0]+(/[^/+#\0]+)*")


class WebConfig(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[web]` table: where the page listens, and its token."""

    host: str = "127.0.0.1"
    port: int = 8080  # 0: any free port
    token_file: Path | None = None
    token_env: str | None = None  # the name of an environment variable
    allowed_hosts: tuple[str, ...] = ()  # further names by which browsers reach the page

    def __post_init__(self) -> None:
        if not self.host.strip():
            raise InvalidInput('host is empty: give an address, such as "127.0.0.1"')
        try:
            self.host.encode("idna")
        except UnicodeError:
            raise InvalidInput(f"host must be a name or an address, not {self.host!r}") from None
        if not 0 <= self.port <= 65535:
            raise InvalidInput(f"port must be from 0 to 65535, not {self.port}")
        if self.token_file is not None and self.token_env is not None:
            raise InvalidInput("give token_file or token_env, not both")
        for name in self.allowed_hosts:
            if not _HOST_NAME.fullmatch(name):
                raise InvalidInput(
                    f"allowed_hosts takes names without scheme, port or wildcard, not {name!r}"
                )


class HomeAssistantConfig(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[home_assistant]` table: where discovery messages go."""

    prefix: str = "homeassistant"

    def __post_init__(self) -> None:
        if not _TOPIC_LEVELS.fullmatch(self.prefix):
            raise InvalidInput(
                f"prefix must be a topic without wildcards or empty levels, not {self.prefix!r}"
            )
