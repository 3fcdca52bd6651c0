import pytest

from tests.support.web import serving, serving_calls


@pytest.fixture
async def api(tmp_path, deployment):
    async with serving(tmp_path, **deployment.tables()) as client:
        yield client


@pytest.fixture
async def live(tmp_path):
    async with serving_calls(tmp_path) as client_and_pbx:
        yield client_and_pbx
