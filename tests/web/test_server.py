import errno
import logging
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import httpx
import pytest
import uvicorn

from margintune.config import loads
from margintune.config.dashboards import WebConfig
from margintune.errors import InvalidInput, MargintuneError
from margintune.web import server
from margintune.web.access_token import load_token
from tests.support.broker import PATIENCE, free_port, wait_until
from tests.support.service import config_text

REQUEST = {"id": "a1", "action": "retune"}
SECRET = "correct-horse-battery"


@pytest.fixture
def http(site):
    with httpx.Client(base_url=site.url, trust_env=False) as client:
        yield client


@pytest.fixture
def bearer(site):
    return {"authorization": f"Bearer {site.token}"}


def test_the_page_is_off_without_a_table_and_on_loopback_with_one():
    assert loads(config_text("mqtt://127.0.0.1")).web is None
    assert loads(config_text("mqtt://127.0.0.1", "[web]")).web.host == "127.0.0.1"


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("[web]\nport = 70000", "port"),
        ('[web]\nhost = " "', "host"),
        ('[web]\nallowed_hosts = ["*"]', "wildcard"),
        ('[web]\ntoken_file = "a"\ntoken_env = "B"', "not both"),
        ('[home_assistant]\nprefix = "ha/#"', "prefix"),
    ],
)
def test_wrong_settings_are_named(lines, cause):
    with pytest.raises(InvalidInput, match=cause):
        loads(config_text("mqtt://127.0.0.1", lines))


def test_a_request_with_the_token_reaches_the_service(http, bearer, view):
    reply = http.post("api/loops/oven/request", json=REQUEST, headers=bearer)
    assert (reply.status_code, reply.json()["status"]) == (202, "accepted")
    assert view.submitted == [("oven", REQUEST)]


@pytest.mark.parametrize(
    ("header", "value", "status"),
    [
        ("authorization", None, 401),
        ("authorization", "Bearer", 401),
        ("authorization", "Bearer {token}x", 401),
        ("authorization", "Basic {token}", 401),
        ("authorization", "Bearer pässword", 401),
        ("origin", "http://other.test", 403),
        ("origin", "http://127.0.0.1:1", 403),
        ("origin", "null", 403),
        ("sec-fetch-site", "cross-site", 403),
        ("sec-fetch-site", "same-site", 403),
        ("host", "other.test", 421),
    ],
)
def test_other_requests_do_not(http, bearer, site, view, header, value, status):
    bearer.pop(header, None)
    if value is not None:
        bearer[header] = value.format(token=site.token).encode()
    reply = http.post("api/loops/oven/request", json=REQUEST, headers=bearer)
    assert (reply.status_code, reply.json()["status"]) == (status, "refused")
    assert view.submitted == []


def test_wrong_addresses_and_bodies_are_refused(http, bearer, view):
    path = "api/loops/oven/request"
    assert http.get(path, headers=bearer).status_code == 405
    assert http.post(path, content=b" " * 5000, headers=bearer).json()["reason"] == "too_large"
    assert http.post("api/loops/kiln/request", json=REQUEST, headers=bearer).status_code == 404
    assert http.get("api/loops/oven?after=soon").status_code == 400
    assert http.get("api/loops/tank/runs/1/report").json()["message"] == "tank has no run 1"
    assert http.get("static/%2e%2e/server.py").status_code == 404
    assert view.submitted == []


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:8080", 200),
        ("[::1]:8080", 200),
        ("LAB.test.", 200),
        ("other.test", 421),
        ("localhost.other.test", 421),
        ("127.0.0.1.other.test:8080", 421),
        ("other.test@127.0.0.1", 421),
    ],
)
def test_only_known_names_may_read(http, host, status):
    for path in ("", "api/loops", "metrics"):
        assert http.get(path, headers={"host": host}).status_code == status


def test_no_reply_holds_the_token_or_invites_other_sites(http, site):
    for path in ("", "static/page.js", "api/loops/oven", "api/loops/oven/runs/1/report", "metrics"):
        reply = http.get(path, headers={"origin": "http://other.test"})
        assert reply.status_code == 200
        assert site.token not in reply.text
        assert "access-control-allow-origin" not in reply.headers
        assert "frame-ancestors 'none'" in reply.headers["content-security-policy"]


@pytest.mark.parametrize(
    ("after", "continues", "first"), [(597, True, 598), (10, True, 11), (9999, False, 0)]
)
def test_the_trace_goes_on_from_the_last_sample_or_starts_again(http, after, continues, first):
    loop = http.get("api/loops/oven", params={"after": after}).json()
    assert loop["trace_continues"] is continues
    assert loop["trace"]["t"] == list(range(first, 600))


def test_a_damaged_store_is_reported(http, view):
    def damaged(loop, limit):
        raise MargintuneError("The store is damaged", reason="store_damaged")

    view.history = damaged
    assert http.get("api/loops/oven/history").json()["message"] == "The store is damaged"


def test_the_log_says_where_the_token_is_but_not_what(view, tmp_path, caplog):
    with caplog.at_level(logging.INFO), server.serve(view, WebConfig(port=0), tmp_path) as site:
        assert site.url in caplog.text
        assert str(tmp_path / "web-token") in caplog.text
        assert site.token not in caplog.text + repr(site)
    with socket.socket() as probe:
        assert probe.connect_ex(("127.0.0.1", urlsplit(site.url).port)) != 0


def test_a_port_in_use_is_named(view, site, tmp_path):
    config = WebConfig(port=urlsplit(site.url).port)
    with pytest.raises(MargintuneError, match=r"web\.port"), server.serve(view, config, tmp_path):
        pass


def test_a_missing_extra_is_named(view, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    serving = server.serve(view, WebConfig(port=0), tmp_path)
    with pytest.raises(InvalidInput, match=r"margintune\[web\]"), serving:
        pass


def _address_is_not_up(*_, **__):
    raise OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ((socket, "create_server", _address_is_not_up), "Check web.host"),
        ((server, "find_spec", lambda _: None), "margintune[web]"),
        ((uvicorn.Server, "run", lambda *_: 1 / 0), "ZeroDivisionError"),
        ((uvicorn.Server, "run", lambda *_: sys.exit(3)), "SystemExit"),
    ],
)
def test_a_page_that_fails_is_logged_and_comes_back(
    view, tmp_path, monkeypatch, caplog, fault, named
):
    monkeypatch.setattr(server, "_WATCH_SECONDS", 0.01)
    monkeypatch.setattr(server, "_RETRY_SECONDS", 0.01)
    port = free_port()

    def answers():
        with suppress(httpx.TransportError):
            return httpx.get(f"http://127.0.0.1:{port}/", trust_env=False).is_success

    with ExitStack() as running:
        with monkeypatch.context() as patch:
            patch.setattr(*fault)
            running.enter_context(server.keep_serving(view, WebConfig(port=port), tmp_path))
            wait_until(lambda: named in caplog.text)
        wait_until(answers)


@pytest.mark.parametrize("sent", [b"", b"GET / HTTP/1.1\r\n"], ids=["silent", "half a request"])
def test_idle_connections_neither_block_an_abort_nor_pile_up(site, http, bearer, view, sent):
    abort, address = {"id": "a1", "action": "abort"}, ("127.0.0.1", urlsplit(site.url).port)
    with ExitStack() as stack:
        idle = []
        for _ in range(3 * server._MOST_CONNECTIONS):
            idle.append(stack.enter_context(socket.create_connection(address, PATIENCE)))
            idle[-1].sendall(sent)
        assert http.post("api/loops/oven/request", json=abort, headers=bearer).status_code == 202
        for connection in idle[: -server._MOST_CONNECTIONS]:
            with suppress(ConnectionResetError):
                assert connection.recv(1) == b""
    assert view.submitted == [("oven", abort)]


def test_no_overlong_part_of_a_request_is_an_internal_error(http):
    digits = "9" * 5000
    for path in (f"api/loops/oven/runs/{digits}/report", f"api/loops/{digits}", f"static/{digits}"):
        assert http.get(path).status_code == 404
    for path, headers in [
        (f"api/loops/oven?after={digits}", {}),
        ("static/page.js", {"range": f"bytes={digits}-"}),
        ("api/loops/", {"host": f"localhost:{digits}"}),
    ]:
        assert http.get(path, headers=headers).status_code < 500


def test_the_report_and_the_server_import_without_the_extra():
    code = (
        "import sys; sys.modules.update(starlette=None, uvicorn=None); "
        "import margintune.web.report, margintune.web.server"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_token_is_made_once_and_kept_private(tmp_path):
    token = load_token(WebConfig(), tmp_path)
    assert load_token(WebConfig(), tmp_path) == token
    assert load_token(WebConfig(), tmp_path / "other").secret != token.secret
    assert (tmp_path / "web-token").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_token_file_is_read_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "token").write_bytes(f"{SECRET} \r\n".encode(encoding))
    assert load_token(WebConfig(token_file=tmp_path / "token"), tmp_path).secret == SECRET


def test_a_token_from_the_environment_must_be_there_and_be_long(tmp_path, monkeypatch):
    config = WebConfig(token_env="WEB_TEST_TOKEN")
    with pytest.raises(InvalidInput, match="not set"):
        load_token(config, tmp_path)
    for weak in ("", "short"):
        monkeypatch.setenv("WEB_TEST_TOKEN", weak)
        with pytest.raises(InvalidInput, match="16 to 512"):
            load_token(config, tmp_path)
    monkeypatch.setenv("WEB_TEST_TOKEN", SECRET)
    assert load_token(config, tmp_path).secret == SECRET


def test_a_missing_token_file_is_not_made_up(tmp_path):
    with pytest.raises(InvalidInput, match="token_file: No such file"):
        load_token(WebConfig(token_file=tmp_path / "absent"), tmp_path)
