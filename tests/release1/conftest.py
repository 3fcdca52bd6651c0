import lzma
from contextlib import ExitStack
from pathlib import Path

import psycopg
import pytest

from tests.release1 import questions
from tests.release1.installation import FROZEN, Site, frozen_json
from tests.support.postgres import Postgres


def data_folder(folder, stack):
    questions.unpack("data.tar.xz", folder)
    site = stack.enter_context(Site(folder, questions.UPGRADE_TIME))
    site.copy_tariffs()
    return site


def backup(folder, stack):
    """The tariff files must come out of the backup too."""
    site = stack.enter_context(Site(folder, questions.UPGRADE_TIME))
    site.run("restore", FROZEN / "backup.zip")
    return site


def postgres_archive(folder, stack):
    url = stack.enter_context(Postgres()).new_database()
    with psycopg.connect(url) as connection:
        connection.execute(lzma.decompress((FROZEN / "postgres.sql.xz").read_bytes()))
    questions.unpack("postgres-data.tar.xz", folder)
    site = stack.enter_context(Site(folder, questions.UPGRADE_TIME, f'[records]\narchive_url = "{url}"\n'))
    site.copy_tariffs()
    return site


@pytest.fixture(scope="session")
def answers():
    return frozen_json("answers.json.xz")


@pytest.fixture(
    scope="module", params=[data_folder, backup, pytest.param(postgres_archive, marks=pytest.mark.system)]
)
def upgraded(request, tmp_path_factory):
    """Today's daemon on release 1's data. Tests share it, so each changes an account of its own."""
    if not Path("/proc/self/cwd").exists():
        pytest.skip("the frozen data names its tariff by a path that only Linux has")
    with ExitStack() as stack:
        site = request.param(tmp_path_factory.mktemp("release1"), stack)
        # A restore settles the spooled call, so after it the commands see a later moment.
        site.first_answers = questions.ask_commands(site) if request.param is data_folder else {}
        site.call_still_up = questions.resume(site)
        site.first_answers |= questions.ask_api(site)
        yield site
