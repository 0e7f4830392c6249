"""A real service, and a rig that ramps to its setpoint or rounds it."""

import pytest

from tests.support.broker import wait_until
from tests.support.live_rig import SETPOINT, running_site
from tests.support.service import request
from tests.support.world import SetpointPath


@pytest.mark.parametrize("habits", [{"rate": 0.5}, {"step": 0.5}], ids=["ramp", "rounded"])
def test_it_is_measured_and_a_crash_in_a_test_leaves_no_test_level(tmp_path, habits):
    with running_site(tmp_path) as site:
        site.rig.path = path = SetpointPath(SETPOINT, 0.5, **habits)
        response = request(site.client, "evaluate")
        assert (response["status"], path.goal) == ("done", SETPOINT), response

        site.start_test()
        site.rig.deaf_to = {"setpoint"}  # so that the will is lost
        site.service.kill()
        site.rig.run_for(100)
        assert path.goal != SETPOINT
        site.rig.deaf_to = set()
        site.service.start()
        wait_until(lambda: path.goal == SETPOINT)
        site.assert_left_alone()
