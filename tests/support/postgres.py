"""A real PostgreSQL server of the test's own, on loopback."""

import os
import secrets
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psycopg
import pytest

from tests.support.programs import free_port, require_program
from tests.support.waiting import wait_until


class Postgres:
    def __init__(self, durable=False):
        # With no fsync it still outlives its own crash, and recovers much sooner.
        self._options = [] if durable else ["-F"]
        # Debian keeps the server's programs off the path.
        debian = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
        self._bin = Path(require_program("initdb", os.pathsep.join([*debian, os.environ["PATH"]]))).parent
        self.port = free_port()
        self._server = None
        # PostgreSQL refuses to run as root, and another user cannot enter pytest's folders.
        self._user = "nobody" if os.geteuid() == 0 else None
        self._folder = Path(tempfile.mkdtemp(prefix="rater-postgres-"))
        if self._user:
            shutil.chown(self._folder, self._user)
        initdb = [
            self._bin / "initdb",
            "-U",
            "rater",
            "-A",
            "trust",
            "-E",
            "UTF8",
            "--no-locale",
            "-N",
            "data",
        ]
        subprocess.run(initdb, user=self._user, cwd=self._folder, check=True, stdout=subprocess.DEVNULL)

    def url(self, database="postgres"):
        return f"postgresql://rater@127.0.0.1:{self.port}/{database}"

    def new_database(self, like="template1"):
        """The URL of a new database: empty, or a copy of the one at the URL `like`."""
        name = f"test_{secrets.token_hex(4)}"
        self._execute(f"CREATE DATABASE {name} TEMPLATE {like.rpartition('/')[2]}")
        return self.url(name)

    def shut_out(self, url):
        self._execute(f"ALTER DATABASE {url.rpartition('/')[2]} ALLOW_CONNECTIONS false")

    def drop(self, url):
        self._execute(f"DROP DATABASE {url.rpartition('/')[2]} WITH (FORCE)")

    def start(self):
        command = [self._bin / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", str(self.port), "-k", ""]
        command += self._options
        with (self._folder / "log").open("a") as log:
            self._server = subprocess.Popen(command, user=self._user, cwd=self._folder, stderr=log)
        wait_until(self._answers, "PostgreSQL to start")

    def stop(self):
        """Stop as in a crash: with no checkpoint, and no wait for clients."""
        if self._server:
            self._server.send_signal(signal.SIGQUIT)
            self._server.wait()
            self._server = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._folder)

    def _execute(self, sql):
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(sql)

    def _answers(self):
        assert self._server.poll() is None, (self._folder / "log").read_text()
        try:
            psycopg.connect(self.url()).close()
        except psycopg.OperationalError:
            return False
        return True


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server
