"""The servers that a test runs on: the embedded store with SQLite, or Sentinel or a cluster with PostgreSQL.

The groups have TLS and the manual's least ACL. They start once, and are emptied for each test.
"""

import tempfile
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pytest

from rater.ledger.embedded import server_program
from rater.ledger.settings import StoreSettings
from rater.records.settings import RecordsSettings
from tests.support.postgres import Postgres
from tests.support.programs import require_program
from tests.support.redis_groups import Cluster, Security, Sentinels
from tests.support.redis_servers import RedisServer

GROUPS = [pytest.param(name, marks=pytest.mark.system) for name in ("sentinel", "cluster")]
on_every_deployment = pytest.mark.parametrize("deployment", ["embedded", *GROUPS], indirect=True)


@dataclass
class Deployment:
    url: str = ""
    primaries: list = field(default_factory=list)
    postgres: Postgres | None = None
    archives: dict = field(default_factory=dict)

    def archive_url(self, machine="one"):
        if self.postgres and machine not in self.archives:
            self.archives[machine] = self.postgres.new_database()
        return self.archives.get(machine, "")

    def tables(self, machine="one", **records):
        """Of the settings. Each machine has an archive of its own."""
        return {
            "store": StoreSettings(url=self.url, timeout_seconds=20, replica_wait_seconds=10),
            "records": RecordsSettings(archive_url=self.archive_url(machine), **records),
        }

    def toml(self):
        return f'[store]\nurl = "{self.url}"\n[records]\narchive_url = "{self.archive_url()}"\n'

    def empty_store(self):
        for primary in self.primaries:
            primary.ask("FLUSHALL")

    def snapshot(self):
        """Gives a function that takes the store back to this moment."""
        dumps = [(each, key, each.dump(key)) for each in self.primaries for key in each.ask("KEYS", "*")]

        def go_back():
            self.empty_store()
            for primary, key, dump in dumps:
                primary.ask("RESTORE", key, 0, dump)

        return go_back


@contextmanager
def _steady(kind):
    program = require_program("redis-server")
    with (
        tempfile.TemporaryDirectory(prefix="rater-") as name,
        kind(program, Path(name), Security(Path(name))) as group,
    ):
        group.never_fail_over()
        yield group


@pytest.fixture(scope="session")
def shared_sentinel():
    with _steady(Sentinels) as group:
        yield group


@pytest.fixture(scope="session")
def shared_cluster():
    with _steady(Cluster) as group:
        yield group


@pytest.fixture
def deployment(request):
    kind = getattr(request, "param", "embedded")
    if kind == "embedded":
        yield Deployment()
        return
    group = request.getfixturevalue(f"shared_{kind}")
    servers = Deployment(group.url, group.primaries, request.getfixturevalue("postgres"))
    servers.empty_store()
    yield servers
    for url in servers.archives.values():
        servers.postgres.drop(url)
    denied = group.denied()
    for server in group.servers:
        server.ask("ACL", "LOG", "RESET")
    assert denied == []


@pytest.fixture
def servers(deployment, tmp_path):
    """In place of the embedded store a single server, which several machines can share."""
    if deployment.url:
        yield deployment
        return
    with RedisServer(server_program(), tmp_path / "r") as server:
        yield Deployment(f"redis://{server.address}", [server])
