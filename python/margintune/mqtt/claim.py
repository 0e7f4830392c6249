"""Which of two services gets a gateway. Both apply the same rule, so exactly one gives way."""

import os
import socket
import time

import msgspec


class Claim(msgspec.Struct, frozen=True, kw_only=True):
    """The payload on `margintune/<gateway>/instance`."""

    id: str
    host: str
    started: float  # Unix time; it only breaks ties, so clocks need not agree
    serving: bool

    def beats(self, other: "Claim") -> bool:
        """One that serves beats one that asks; otherwise the older wins."""
        return self._rank < other._rank

    @property
    def _rank(self) -> tuple[bool, float, str]:
        return not self.serving, self.started, self.id


def new_claim() -> Claim:
    host = socket.gethostname()
    return Claim(id=os.urandom(8).hex(), host=host, started=time.time(), serving=False)


def read_claim(payload: bytes) -> Claim | None:
    try:
        return msgspec.json.decode(payload, type=Claim)
    except (msgspec.MsgspecError, UnicodeError, RecursionError):
        return None
