"""Each order in which a broker may answer the check for retained requests."""

import pytest

from margintune.mqtt.request_feed import RequestFeed
from margintune.mqtt.topics import Topics


class Exchange:
    """Stands for the connection and for the gateway."""

    def __init__(self):
        self.run, self.doubted, self._answers = [], [], []
        self.feed = RequestFeed(self, Topics("lab"), self)

    def subscribe(self, filters, then):
        self._answers.append(then)

    def request(self, loop, payload):
        self.run.append(payload.decode())

    def request_in_doubt(self, loop, payload):
        self.doubted.append(payload.decode())

    def play(self, script):
        """A word is a live payload, or with `!` a retained one. `-` is the empty payload."""
        for word in script.split():
            if word == "SUBACK":
                self._answers.pop(0)([True, True])
            elif word == "STATUS":
                self.feed.status_found()
            else:
                self.feed.take("margintune/lab/a/request", word.strip("!-").encode(), "!" in word)


@pytest.mark.parametrize(
    ("script", "run", "doubted"),
    [
        ("a SUBACK", [], []),
        ("a SUBACK STATUS", ["a"], []),
        ("a SUBACK a! STATUS", [], []),
        ("a a! STATUS SUBACK", [], []),
        ("a SUBACK old! STATUS", ["a"], []),
        ("a SUBACK a! b STATUS SUBACK a! STATUS", ["b"], []),
        ("a b SUBACK b! STATUS SUBACK b! STATUS", [], ["a"]),
        ("a - SUBACK STATUS", [], ["a"]),
    ],
)
def test_only_a_request_that_cannot_have_been_retained_runs(script, run, doubted):
    exchange = Exchange()
    exchange.play(script)
    assert (exchange.run, exchange.doubted) == (run, doubted)


def test_a_broker_that_has_lost_our_status_holds_up_no_request_for_ever():
    exchange = Exchange()
    exchange.play("a SUBACK")
    exchange.feed.tend(1e12)
    assert exchange.run == ["a"]
