"""Whatever happens to the web page, loops are served and restored."""

import socket

import httpx
import pytest

from tests.support.broker import PATIENCE, free_port, wait_until
from tests.support.live_rig import FIRST_GAINS, running_site
from tests.support.service import config_text, final_response, send_request

WITHOUT_PAGE = "The loops are served without the web page"


def test_a_rig_is_restored_without_the_page_and_the_page_follows_when_it_can(tmp_path):
    port, token = free_port(), tmp_path / "token"
    token.write_text("correct-horse-battery")
    with running_site(tmp_path, f'[web]\nport = {port}\ntoken_file = "token"') as site:
        id = send_request(site.client, "retune")
        wait_until(lambda: site.rig.controller.pid != FIRST_GAINS)
        site.service.kill()
        token.rename(tmp_path / "elsewhere")
        with socket.create_server(("127.0.0.1", port)):
            site.service.start()
            assert final_response(site.client, id)["reason"] == "interrupted"
            site.assert_left_alone()
            assert f"{WITHOUT_PAGE}. Retrying: cannot use web.token_file" in site.service.log
            (tmp_path / "elsewhere").rename(token)
            site.service.wait_for_log("another program has that port")
        wait_until(lambda: site.service.log.count("The web page is at") == 2)
        assert httpx.get(f"http://127.0.0.1:{port}/", trust_env=False, timeout=PATIENCE).is_success
        assert site.service.stop() == 0


@pytest.mark.parametrize(
    ("line", "named"), [('token_file = "absent"', "token_file"), ('host = "a..b"', "host")]
)
def test_a_wrong_web_setting_still_ends_a_service_that_owes_no_restore(tmp_path, cli, line, named):
    path = tmp_path / "margintune.toml"
    path.write_text(config_text(f"mqtt://127.0.0.1:{free_port()}", f"[web]\n{line}"))
    outcome = cli("run", path)
    assert (outcome.status, named in outcome.err) == (2, True)
