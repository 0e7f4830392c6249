import pytest

from margintune.config.dashboards import WebConfig
from margintune.web.server import serve
from tests.support.dashboards import SetView


class DisturbedView(SetView):
    found = ()

    def disturbances(self, loop):
        return self.found if loop == "oven" else ()


@pytest.fixture
def view():
    return DisturbedView()


@pytest.fixture
def site(view, tmp_path):
    with serve(view, WebConfig(port=0, allowed_hosts=("lab.test",)), tmp_path) as site:
        yield site
