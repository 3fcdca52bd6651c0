"""The names of our Redis keys. All keys of one partition share a hash tag, and so a cluster node."""

from zlib import crc32

STORE_FORMAT = 1
PARTITIONS = 16
PREFIX = f"rater:{STORE_FORMAT}:"

# How long Redis still knows a charged id once its CDR is archived. After that the archive is asked.
SEEN_SECONDS = 60

# Outside the versioned prefix, so that any release can see which format a store holds.
FORMAT_KEY = "rater:format"


def partition_of(account: str) -> int:
    return crc32(account.encode()) % PARTITIONS


def partition_key(partition: int, name: str) -> str:
    """The keys of a partition are listed in docs/architecture.md."""
    return f"{PREFIX}{{p{partition}}}:{name}"


def account_key(account: str) -> str:
    return partition_key(partition_of(account), f"account:{account}")


def shared_key(name: str) -> str:
    """A key that belongs to no account."""
    return f"{PREFIX}{{shared}}:{name}"


TARIFFS_IN_FORCE = shared_key("tariffs")
TARIFF_PARTS = "parts"  # the field that a tariff file gets once it is whole


def tariff_file_key(sha256: str) -> str:
    return shared_key(f"tariff-file:{sha256}")


def tariff_history_key(plan: str) -> str:
    return shared_key(f"tariff-history:{plan}")
