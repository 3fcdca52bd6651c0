import pytest

from tests.support.asterisk import LiveAsterisk
from tests.support.freeswitch_office import Office
from tests.support.live_freeswitch import LiveFreeswitch
from tests.support.namespace import loopback_only
from tests.support.operator_desk import Desk


@pytest.fixture
def private_network():
    with loopback_only():
        yield


@pytest.fixture
def asterisk(private_network, tmp_path):
    """Not yet started, so that a test can change its settings."""
    switch = LiveAsterisk(tmp_path)
    yield switch
    switch.close()


@pytest.fixture
def freeswitch(private_network, tmp_path):
    switch = LiveFreeswitch(tmp_path)
    yield switch
    switch.close()


@pytest.fixture
def office(freeswitch):
    office = Office(freeswitch)
    yield office
    office.close()


@pytest.fixture(params=[LiveAsterisk, LiveFreeswitch], ids=lambda switch: switch.kind)
def pbx(request, private_network, tmp_path):
    """Each kind of switch in turn, not yet started."""
    switch = request.param(tmp_path)
    yield switch
    switch.close()


@pytest.fixture
def desk(private_network, tmp_path):
    desk = Desk(tmp_path)
    yield desk
    desk.close()
