"""The `[store]` table."""

import msgspec

from margintune import checks


class StoreConfig(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How large the history may grow."""

    max_megabytes: float = 100.0  # beyond this, the oldest history goes

    def __post_init__(self) -> None:
        checks.at_least("max_megabytes", self.max_megabytes, 1.0)
