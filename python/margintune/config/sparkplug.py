"""The table `sparkplug`: which edge node or device is the rig."""

from typing import Literal

import msgspec

from margintune.config.names import check_topic
from margintune.errors import InvalidInput

NAMESPACE = "spBv1.0/"


class SparkplugConfig(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The edge node or device that is the rig, and how it is written to."""

    group: str
    node: str
    device: str | None = None  # None: the metrics are the node's own
    rebirth: bool = True  # we may ask the node to repeat its births
    write_by: Literal["name", "alias"] = "name"

    def __post_init__(self) -> None:
        for key in ("group", "node", "device"):
            check_topic(key, getattr(self, key))
            if "/" in (getattr(self, key) or ""):
                raise InvalidInput(f"{key} is one level of a topic, so it cannot hold a /")

    def topic(self, verb: str, device: str | None = None) -> str:
        return f"{NAMESPACE}{self.group}/{verb}/{self.node}" + (f"/{device}" if device else "")

    @property
    def command_topic(self) -> str:
        return self.topic("DCMD" if self.device else "NCMD", self.device)
