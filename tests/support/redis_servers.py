"""Real Redis or Valkey servers on loopback: alone, under Sentinel, and as a cluster."""

import signal
import socket
import subprocess
from contextlib import suppress

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from tests.support.programs import free_port
from tests.support.waiting import wait_until

DURABLE = {"appendonly": "yes", "appendfsync": "always", "save": '""', "maxmemory-policy": "noeviction"}


class RedisServer:
    """`options` are lines of its configuration file. Our own client comes in by a Unix socket."""

    def __init__(self, program, folder, options=DURABLE, lines=(), tls=None, sentinel=False):
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.folder = folder
        self.process = None
        self._command = [program, "redis.conf", *(["--sentinel"] if sentinel else [])]
        listen = {"port": self.port}
        if tls:
            listen = {"port": 0, "tls-port": self.port, "tls-replication": "yes", "tls-cluster": "yes", **tls}
        options = {"bind": "127.0.0.1", "unixsocket": "s", **listen, **options}
        folder.mkdir(parents=True)
        text = [*(f"{name} {value}" for name, value in options.items()), *lines]
        (folder / "redis.conf").write_text("\n".join(text) + "\n")
        self._client = None
        self.login = {}

    def start(self):
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(self._command, cwd=self.folder, stdout=log, stderr=log)
        wait_until(self._answers, "Redis to start")
        return self

    def ask(self, *command):
        self._client = self._client or redis.Redis(
            unix_socket_path=str(self.folder / "s"),
            protocol=2,
            decode_responses=True,
            retry=Retry(NoBackoff(), 1),
            **self.login,
        )
        return self._client.execute_command(*command)

    def info(self, name):
        return self.ask("INFO")[name]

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
        with suppress(redis.RedisError, socket.error):
            return self.ask("PING")
        return False
