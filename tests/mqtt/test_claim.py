from hypothesis import given
from hypothesis import strategies as st

from margintune.mqtt.claim import Claim, read_claim

claims = st.builds(Claim, started=st.sampled_from([1.0, 2.0]))


@given(claims, claims)
def test_of_two_services_exactly_one_gives_way(one, other):
    assert one.id == other.id or one.beats(other) != other.beats(one)


def test_a_newcomer_loses_whatever_its_clock_says():
    serving = Claim(id="b", host="", started=1.7e9, serving=True)
    assert serving.beats(Claim(id="a", host="", started=0.0, serving=False))


@given(st.binary())
def test_noise_is_no_claim(payload):
    assert read_claim(payload) is None
