"""TLS and passwords, against Mosquitto with the files in deploy/."""

import ssl

import pytest

from margintune.config.broker import BrokerConfig
from margintune.errors import InvalidInput
from margintune.mqtt.client import BrokerError, make_client
from margintune.mqtt.session import Session
from tests.support.broker import PATIENCE, Broker
from tests.support.certificates import Authority
from tests.support.mosquitto import CentralBroker, GatewayBroker, password

SECRET = "hunter2"


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path / "ours")


def echo(**settings):
    with Session(BrokerConfig(**settings)) as session:
        session.subscribe("margintune/north/status")
        session.publish("margintune/north/status", "hello")
        return session.receive(PATIENCE).payload


def test_a_client_certificate_logs_in(authority):
    with CentralBroker(authority) as broker:
        assert echo(url=broker.url, **authority.issue("north")) == b"hello"


def test_each_wrong_certificate_is_named(authority, tmp_path):
    ours, theirs = authority.issue("north"), Authority(tmp_path / "theirs").issue("north")
    with CentralBroker(authority) as broker:
        for settings, cause in [
            (ours | {"ca_file": theirs["ca_file"]}, "not trusted.*ca_file"),
            (ours | {"ca_file": None}, "not trusted.*ca_file"),
            (theirs | {"ca_file": authority.file}, "certificate"),
            (authority.issue("old", days=-1), "certificate"),
            ({"ca_file": authority.file}, "certificate"),
            ({"url": broker.url.replace("mqtts", "mqtt")}, "may expect TLS"),
        ]:
            with pytest.raises(BrokerError, match=cause):
                echo(**{"url": broker.url} | settings)


@pytest.mark.parametrize(
    ("flaw", "cause"), [({"address": "127.0.0.2"}, "mismatch"), ({"days": -1}, "expired")]
)
def test_a_brokers_certificate_must_be_valid_for_it(authority, flaw, cause):
    issued = authority.issue("broker", **flaw)
    with Broker(f"certfile {issued['cert_file']}\nkeyfile {issued['key_file']}") as broker:
        url = broker.url.replace("mqtt", "mqtts")
        with pytest.raises(BrokerError, match=cause):
            echo(url=url, ca_file=authority.file)


def test_an_authority_without_a_key_usage_is_trusted_on_a_strict_python(tmp_path, monkeypatch):
    def as_from_python_3_13(create=ssl.create_default_context, **options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_from_python_3_13)
    authority = Authority(tmp_path / "plain", key_usage=False)
    with CentralBroker(authority) as broker:
        assert echo(url=broker.url, **authority.issue("north")) == b"hello"


def test_a_password_comes_from_the_environment_or_a_file(authority, tmp_path, monkeypatch):
    secret, file = password("margintune"), tmp_path / "password"
    monkeypatch.setenv("SECRET", secret)
    with GatewayBroker(authority) as broker:
        login = {"url": broker.tls_url, "ca_file": authority.file, "username": "margintune"}
        assert echo(**login, password_env="SECRET") == b"hello"
        for ending, encoding in [("", "utf-8"), ("\r\n", "utf-8-sig"), ("\r\n", "utf-16")]:
            file.write_bytes((secret + ending).encode(encoding))
            assert echo(**login, password_file=file) == b"hello"
        file.write_text(SECRET)
        with pytest.raises(BrokerError, match="check username and password") as refusal:
            echo(**login, password_file=file)
    assert SECRET not in str(refusal.value)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"url": f"mqtt://me:{SECRET}@127.0.0.1"}, "password_file"),
        ({"url": f"mqtt://127.0.0.1:{SECRET}"}, "url"),
        ({"url": "http://127.0.0.1"}, "url"),
        ({"username": "me", "password_env": SECRET}, "password_env"),
        ({"password_env": SECRET}, "username"),
        ({"ca_file": "ca.crt"}, "mqtts://"),
        ({"url": "mqtts://127.0.0.1", "ca_file": __file__}, "ca_file"),
        ({"url": "mqtts://127.0.0.1", "cert_file": "absent.crt"}, "cert_file"),
        ({"keepalive": 0}, "keepalive"),
    ],
)
def test_a_wrong_setting_is_named_and_no_secret_repeated(settings, named):
    with pytest.raises(InvalidInput, match=named) as error:
        make_client(BrokerConfig(**settings))
    assert SECRET not in str(error.value)
