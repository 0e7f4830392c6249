"""The whole configuration: one gateway and its loops."""

from pathlib import Path

import msgspec

from margintune.config.broker import BrokerConfig
from margintune.config.dashboards import HomeAssistantConfig, WebConfig
from margintune.config.loop import LoopConfig
from margintune.config.names import check_name
from margintune.config.store import StoreConfig
from margintune.errors import InvalidInput


class Config(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One configuration file, checked."""

    gateway: str
    data_dir: Path = Path("state")
    broker: BrokerConfig = msgspec.field(default_factory=BrokerConfig)
    store: StoreConfig = msgspec.field(default_factory=StoreConfig)
    web: WebConfig | None = None
    home_assistant: HomeAssistantConfig | None = None
    loops: dict[str, LoopConfig] = {}

    def __post_init__(self) -> None:
        check_name("gateway", self.gateway)
        if not self.loops:
            raise InvalidInput("there is no loop: add a table such as [loops.heater]")
        for name in self.loops:
            check_name("the NAME in [loops.NAME]", name)
        self._check_one_writer()

    def _check_one_writer(self) -> None:
        """Two loops that send the same command would move each other's rig."""
        writers: dict[object, tuple[str, str]] = {}
        for name, loop in self.loops.items():
            for key, destination in loop.destinations().items():
                other, other_key = writers.setdefault(destination, (name, key))
                if other != name:
                    raise InvalidInput(
                        f"loops.{name}.{key} and loops.{other}.{other_key} write to the same "
                        "place: each loop needs its own"
                    )
