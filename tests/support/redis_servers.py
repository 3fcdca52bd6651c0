"""A real Redis or Valkey server on loopback."""

import signal
import subprocess
from contextlib import suppress

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from tests.support.programs import free_port
from tests.support.waiting import wait_until

DURABLE = {"appendonly": "yes", "appendfsync": "always", "save": '""', "maxmemory-policy": "noeviction"}


class RedisServer:
    """`options` and `lines` go in its configuration file. Our own client comes in by a Unix socket."""

    def __init__(self, program, folder, options=DURABLE, lines=(), security=None, sentinel=False):
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.folder = folder
        self.process = None
        self._command = [program, "redis.conf", *(["--sentinel"] if sentinel else [])]
        options = {"bind": "127.0.0.1", "unixsocket": "s", "port": self.port, **options}
        if not sentinel:
            options["repl-diskless-sync-delay"] = 0
        if security:
            options |= {"port": 0, "tls-port": self.port}
            lines = [*lines, *(security.sentinel_lines if sentinel else security.server_lines)]
        folder.mkdir(parents=True)
        text = [*(f"{name} {value}" for name, value in options.items()), *lines]
        (folder / "redis.conf").write_text("\n".join(text) + "\n")
        self._client = None
        self._password = security and security.ADMIN_PASSWORD

    def start(self):
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(self._command, cwd=self.folder, stdout=log, stderr=log)
        wait_until(self._answers, "Redis to start")
        return self

    def ask(self, *command, **options):
        self._client = self._client or redis.Redis(
            unix_socket_path=str(self.folder / "s"),
            protocol=2,
            decode_responses=True,
            retry=Retry(NoBackoff(), 1),
            password=self._password,
        )
        return self._client.execute_command(*command, **options)

    def dump(self, key):
        return self.ask("DUMP", key, NEVER_DECODE=True)

    def info(self, name):
        return self.ask("INFO")[name]

    def is_in_step(self):
        return self.info("role") == "slave" and self.info("master_link_status") == "up"

    def cut_from_primary(self):
        """As a broken network would: this replica hears no more, though both servers run on."""
        self.ask("CONFIG", "SET", "masterauth", "not-the-password")
        self.ask("CLIENT", "KILL", "TYPE", "master")

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None
        if self._client:
            self._client.close()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with suppress(redis.RedisError):
            return self.ask("PING")
        return False
