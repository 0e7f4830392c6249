"""Makes paho clients from the `[broker]` table: address, TLS and credentials."""

import os
import socket
import ssl
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from margintune.config.broker import BrokerConfig
from margintune.config.sparkplug import NAMESPACE
from margintune.errors import InvalidInput, MargintuneError
from margintune.reasons import Reason

_Client = TypeVar("_Client", bound=Client)

_MOST_UNACKNOWLEDGED = 50_000  # messages; MQTT has 65,535 ids for them
_FILTERS_PER_PACKET = 8  # AWS IoT Core hangs up on a SUBSCRIBE with more


class BrokerError(MargintuneError):
    """The broker cannot be reached, or will not have us."""

    reason = Reason.BROKER_UNAVAILABLE


class Received(NamedTuple):
    """A message from the broker."""

    topic: str
    payload: bytes
    retained: bool


class Will(NamedTuple):
    """What the broker publishes if the connection ends without a goodbye."""

    topic: str
    payload: bytes
    qos: int = 1
    retain: bool = False


def make_client(broker: BrokerConfig) -> Client:
    """A client that knows its address: `reconnect()` dials once, `loop_start()` keeps trying.

    Its id is unique, so it never takes another client's place, and the broker keeps no session
    that could deliver old messages. Raises `InvalidInput` if a file cannot be used.
    """
    return prepare(Client, broker)


def prepare(kind: type[_Client], broker: BrokerConfig) -> _Client:
    """`make_client` for a subclass."""
    client = kind(CallbackAPIVersion.VERSION2, client_id=f"margintune{os.urandom(6).hex()}")
    if broker.username:
        client.username_pw_set(broker.username, _password(broker))
    if broker.tls:
        client.tls_set_context(_tls_context(broker))
    client.max_queued_messages = _MOST_UNACKNOWLEDGED
    client.on_socket_open = _send_without_delay
    client.connect_async(broker.host, broker.port, broker.keepalive)
    return client


def highest_qos(topic: str) -> int:
    """Sparkplug allows its commands at QoS 0 only."""
    return 0 if topic.startswith(NAMESPACE) else 1


def in_packets(filters: Sequence[str]) -> list[Sequence[str]]:
    """The filters, in groups that fit one SUBSCRIBE."""
    starts = range(0, len(filters), _FILTERS_PER_PACKET)
    return [filters[start : start + _FILTERS_PER_PACKET] for start in starts]


def explain_failure(error: Exception) -> str:
    """Why dialling failed, for people."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); check ca_file and url"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason or error}); check the port and the certificates"
    return getattr(error, "strerror", None) or str(error)


def explain_hangup(broker: BrokerConfig) -> str:
    """Why a broker may have closed the connection without answering."""
    if broker.tls:
        return "it hung up without an answer; it may not accept our certificate (cert_file)"
    return "it hung up without an answer; it may expect TLS (mqtts://) on this port"


def explain_refusal(reason: object) -> str:
    return f"it refused the connection ({reason}); check username and password"


def explain_denial(filter: str) -> str:
    return f"it refused a subscription to {filter}; its ACL must let this user read that"


def _send_without_delay(client: Client, userdata: object, sock: Any) -> None:
    # Nagle's algorithm would hold a small message back for up to 40 ms.
    with suppress(OSError):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _password(broker: BrokerConfig) -> str | None:
    # No message repeats these two settings: someone may have typed the password there.
    if broker.password_env is not None:
        if broker.password_env not in os.environ:
            raise InvalidInput("password_env names an environment variable that is not set")
        name, secret = "password_env", os.fsencode(os.environ[broker.password_env])
    elif broker.password_file is not None:
        try:
            name, secret = "password_file", broker.password_file.read_bytes()
        except (OSError, ValueError) as error:
            raise InvalidInput(f"password_file cannot be read: {explain_failure(error)}") from None
    else:
        return None
    try:
        # PowerShell's `>` writes UTF-16.
        encoding = "utf-16" if secret.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig"
        password = secret.decode(encoding).rstrip("\r\n")
    except UnicodeDecodeError:
        raise InvalidInput(f"the password in {name} is not UTF-8 text") from None
    if len(secret) > 0xFFFF:
        raise InvalidInput(f"the password in {name} is longer than MQTT allows")
    return password


class _TlsSocket(ssl.SSLSocket):
    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()  # paho would leave it open
            raise


def _tls_context(broker: BrokerConfig) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=broker.ca_file)
    except (OSError, ValueError) as error:
        raise InvalidInput(f"ca_file {broker.ca_file} {_unusable(error)}") from None
    # Python 3.13 sets this flag, which rejects an authority made by Mosquitto's manual for its
    # lack of a key usage. The chain, the dates and the host name are checked without it.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.sslsocket_class = _TlsSocket
    if broker.cert_file is not None:
        try:
            # The empty password keeps OpenSSL from prompting for an encrypted key's.
            context.load_cert_chain(broker.cert_file, broker.key_file, password="")
        except (OSError, ValueError) as error:
            files = f"cert_file {broker.cert_file} or key_file {broker.key_file}"
            raise InvalidInput(f"{files} {_unusable(error)}") from None
    return context


def _unusable(error: Exception) -> str:
    if isinstance(error, ssl.SSLError):
        return f"cannot be used ({error.reason or 'not unencrypted PEM'})"
    return f"cannot be read: {explain_failure(error)}"
