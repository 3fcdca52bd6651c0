"""Several real servers together: a primary with a replica, the same under Sentinel, and a cluster."""

import re
from contextlib import ExitStack

import trustme
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from tests.support.programs import ROOT, free_port
from tests.support.redis_servers import DURABLE, RedisServer
from tests.support.waiting import wait_until

FAILURE_MS = 1500  # after which a silent server counts as failed
NEVER_MS = 3_600_000


class Security:
    """TLS with client certificates, and the very users that the manual gives."""

    ADMIN_PASSWORD = "admin-only"

    def __init__(self, folder):
        authority = trustme.CA()
        ca, certificate = folder / "ca.pem", folder / "certificate.pem"
        authority.cert_pem.write_to_path(ca)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(certificate)
        manual = (ROOT / "docs" / "scaling.md").read_text().replace("CHANGE-ME", "test/only")
        server_user, sentinel_user = re.findall(r"^user rater .*$", manual, re.MULTILINE)
        both = [
            f"tls-ca-cert-file {ca}",
            f"tls-cert-file {certificate}",
            f"tls-key-file {certificate}",
            "tls-replication yes",
            f"requirepass {self.ADMIN_PASSWORD}",
        ]
        self.server_lines = [*both, "tls-cluster yes", f"masterauth {self.ADMIN_PASSWORD}", server_user]
        self.sentinel_lines = [*both, sentinel_user]
        self.login = "rater:test%2Fonly"
        self.query = f"ssl_ca_certs={ca}&ssl_certfile={certificate}"

    def url(self, kind, place):
        sentinel = "&sentinel_username=rater&sentinel_password=test%2Fonly" if kind == "+sentinel" else ""
        return f"rediss{kind}://{self.login}@{place}?{self.query}{sentinel}"


class Group(ExitStack):
    def __init__(self, program, folder, security=None):
        super().__init__()
        self.servers = []
        self._program, self._folder, self._security = program, folder, security

    def __enter__(self):
        try:
            self.form()
        except BaseException:
            self.close()
            raise
        return self

    def add(self, options=DURABLE, **more):
        folder = self._folder / str(len(self.servers))
        server = RedisServer(self._program, folder, options, security=self._security, **more)
        self.servers.append(server)
        self.callback(server.kill)
        return server.start()

    def denied(self):
        """What the ACLs have refused, on the servers that still run."""
        return [entry for server in self.servers if server.process for entry in server.ask("ACL", "LOG")]

    def _url(self, kind, servers, path=""):
        place = ",".join(server.address for server in servers) + path
        return self._security.url(kind, place) if self._security else f"redis{kind}://{place}"


def wait_for_replica(primary):
    """Until it has every write so far. A new one is sent writes only from its first acknowledgement on."""

    def confirms():
        primary.ask("PUBLISH", "anything", "")
        return primary.info("connected_slaves") and primary.ask("WAIT", 1, 100)

    wait_until(confirms, "the replica to follow")


class Pair(Group):
    def form(self):
        self.primary = self.add()
        self.primaries = [self.primary]
        self.replica = self.add(DURABLE | {"replicaof": f"127.0.0.1 {self.primary.port}"})
        wait_until(self.replica.is_in_step, "the replica to connect")
        wait_for_replica(self.primary)
        self.url = self._url("", [self.primary])


class Sentinels(Pair):
    def form(self):
        super().form()
        lines = [
            f"sentinel monitor money 127.0.0.1 {self.primary.port} 2",
            f"sentinel down-after-milliseconds money {FAILURE_MS}",
            f"sentinel failover-timeout money {2 * FAILURE_MS}",
            *([f"sentinel auth-pass money {self._security.ADMIN_PASSWORD}"] if self._security else []),
        ]
        self.sentinels = [self.add({}, lines=lines, sentinel=True) for _ in range(3)]
        wait_until(lambda: all(map(self._knows_all, self.sentinels)), "the Sentinels to meet")
        self.url = self._url("+sentinel", self.sentinels, "/money")

    def never_fail_over(self):
        for sentinel in self.sentinels:
            sentinel.ask("SENTINEL", "SET", "money", "down-after-milliseconds", NEVER_MS)

    def _knows_all(self, sentinel):
        state = sentinel.ask("SENTINEL MASTER", "money")
        return state["num-other-sentinels"] == 2 and state["num-slaves"] == 1


class Cluster(Group):
    """Three primaries, and with `replicated` a replica for each."""

    def __init__(self, program, folder, security=None, replicated=True):
        super().__init__(program, folder, security)
        self._replicated = replicated

    def form(self):
        options = DURABLE | {
            "cluster-enabled": "yes",
            "cluster-node-timeout": FAILURE_MS,
            "cluster-require-full-coverage": "no",
        }
        buses = [free_port() for _ in range(6 if self._replicated else 3)]
        nodes = [self.add(options | {"cluster-port": bus}) for bus in buses]
        self.primaries, self.replicas = nodes[:3], nodes[3:]
        for number, primary in enumerate(self.primaries):
            first, end = (REDIS_CLUSTER_HASH_SLOTS * n // 3 for n in (number, number + 1))
            primary.ask("CLUSTER", "ADDSLOTS", *range(first, end))
            primary.ask("CLUSTER", "SET-CONFIG-EPOCH", number + 1)
        for number, node in enumerate(nodes):
            for other, bus in zip(nodes[:number], buses, strict=False):
                node.ask("CLUSTER", "MEET", "127.0.0.1", other.port, bus)
        self._wait_for_all(
            lambda listing: listing.count(" connected") == len(nodes) and "handshake" not in listing
        )
        for primary, replica in zip(self.primaries, self.replicas, strict=False):
            replica.ask("CLUSTER", "REPLICATE", primary.ask("CLUSTER", "MYID"))
        self._wait_for_all(lambda listing: listing.count("slave") == len(self.replicas))
        wait_until(lambda: all("state:ok" in node.ask("CLUSTER", "INFO") for node in nodes), "the cluster")
        for replica in self.replicas:
            wait_until(replica.is_in_step, "a replica to connect")
        self.url = self._url("+cluster", self.primaries)

    def never_fail_over(self):
        for node in self.servers:
            node.ask("CONFIG", "SET", "cluster-node-timeout", NEVER_MS)

    def first_home(self, key):
        """The number of the primary that had this key to begin with."""
        slot = key_slot(key.encode())
        return next(number for number in range(3) if slot < REDIS_CLUSTER_HASH_SLOTS * (number + 1) // 3)

    def move(self, key, target):
        """Move the key's slot to another primary, key by key, as resharding does."""
        slot, source = key_slot(key.encode()), self.primaries[self.first_home(key)]
        source_id, target_id = source.ask("CLUSTER", "MYID"), target.ask("CLUSTER", "MYID")
        login = ["AUTH", self._security.ADMIN_PASSWORD] if self._security else []
        target.ask("CLUSTER", "SETSLOT", slot, "IMPORTING", source_id)
        source.ask("CLUSTER", "SETSLOT", slot, "MIGRATING", target_id)
        while keys := source.ask("CLUSTER", "GETKEYSINSLOT", slot, 1):
            source.ask("MIGRATE", "127.0.0.1", target.port, "", 0, 10_000, *login, "KEYS", *keys)
        for node in (target, source):
            node.ask("CLUSTER", "SETSLOT", slot, "NODE", target_id)

    def _wait_for_all(self, holds):
        wait_until(
            lambda: all(holds(node.ask("CLUSTER", "NODES")) for node in self.servers), "the nodes to agree"
        )
