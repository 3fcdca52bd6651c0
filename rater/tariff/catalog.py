"""Plans by built-in name or path: compiled on first use, cached on disk, rebuilt when a source changes."""

import fcntl
import hashlib
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from rater.errors import RaterError
from rater.tariff.compiled import Tariff
from rater.tariff.image import BadImageError
from rater.tariff.sources import builtin_plans, load_sources, plan_file, resolve_plan

__all__ = ["Catalog", "builtin_plans", "resolve_plan"]

# More than this is compiled in another process, which takes its memory with it when it ends.
_MAX_SOURCE_BYTES_IN_PROCESS = 2**20
_QUICK_SECONDS, _RETRY_FACTOR = 1, 100


def _default_cache_dir() -> Path:
    if chosen := os.environ.get("RATER_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "rater" / "tariffs"


class Catalog:
    def __init__(self, cache_dir: Path | None = None) -> None:
        self._cache_dir = cache_dir or _default_cache_dir()
        self._opened: dict[str, Tariff] = {}
        self._broken: dict[str, tuple[RaterError, float]] = {}

    def get(self, plan: str) -> Tariff:
        tariff = self._opened.get(plan)
        if tariff is None:
            plan_file(plan)
            name = resolve_plan(plan)
            tariff = self._opened.get(name) or self._open_unless_broken(name)
            self._opened[name] = self._opened[plan] = tariff
        return tariff

    def refresh(self) -> dict[str, RaterError]:
        """Reopen the plans that changed. A broken one is reported, and the old one stays.

        Meant for a thread: the compile runs in another process, so it never holds this one's interpreter.
        """
        self._broken.clear()
        broken = {}
        for old in set(self._opened.copy().values()):
            if old.is_current():
                continue
            try:
                new = self._open(old.name, apart=True)
            except RaterError as error:
                broken[old.name] = error
            else:
                self._opened.update({plan: new for plan, was in self._opened.copy().items() if was is old})
        return broken

    def _open_unless_broken(self, plan: str) -> Tariff:
        """A plan that takes long to fail is not compiled anew for every call on it."""
        began = time.monotonic()
        if plan in self._broken and began < self._broken[plan][1]:
            raise self._broken[plan][0].with_traceback(None)
        try:
            return self._open(plan, apart=False)
        except RaterError as error:
            if (seconds := time.monotonic() - began) > _QUICK_SECONDS:
                self._broken[plan] = (error, began + _RETRY_FACTOR * seconds)
            raise

    def _open(self, plan: str, apart: bool) -> Tariff:
        # Two installations of rater may share the folder.
        digest = hashlib.sha256(os.fsencode(f"{__file__}\0{plan}")).hexdigest()[:24]
        path = self._cache_dir / f"{digest}.tariff"
        if tariff := _cached(path):
            return tariff
        with suppress(OSError):
            self._cache_dir.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._drop_orphans()
            with path.with_suffix(".lock").open("ab", buffering=0) as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                if not os.fstat(lock.fileno()).st_size:
                    lock.write(os.fsencode(plan_file(plan)))
                return _cached(path) or _compile(plan, path, apart)
        # The cache cannot be written. A mapped file outlives its name.
        try:
            with tempfile.TemporaryDirectory(prefix="rater-") as folder:
                return _compile(plan, Path(folder) / path.name, apart)
        except OSError as error:
            raise RaterError(
                f"the plan {plan} cannot be compiled: {error}. Set RATER_CACHE_DIR to a writable folder."
            ) from None

    def _drop_orphans(self) -> None:
        """Removes what was compiled from files that are gone. A lock file holds its plan's path."""
        for lock in self._cache_dir.glob("*.lock"):
            with suppress(OSError):
                source = lock.read_bytes()
                if source and not os.path.exists(source):
                    lock.with_suffix(".tariff").unlink(missing_ok=True)
                    lock.unlink()


def _cached(path: Path) -> Tariff | None:
    try:
        tariff = Tariff(path)
    except (OSError, BadImageError):
        return None
    return tariff if tariff.is_current() else None


def _compile(plan: str, path: Path, apart: bool) -> Tariff:
    """Replaces the file in one step, so that whoever has the old one mapped is not disturbed."""
    draft = path.with_suffix(".draft")
    source_bytes = sum(file.stat().st_size for file in load_sources(plan).paths() if file.is_file())
    if apart or source_bytes > _MAX_SOURCE_BYTES_IN_PROCESS:
        _compile_apart(plan, draft)
    else:
        from rater.tariff.compiler import compile_plan

        compile_plan(plan, draft)
    draft.replace(path)
    try:
        return Tariff(path)
    except BadImageError:
        raise RaterError(f"rater was upgraded while it ran. Restart it to load {plan}.") from None


def _compile_apart(plan: str, out: Path) -> None:
    done = subprocess.run(
        [sys.executable, "-P", "-m", "rater.tariff.compiler", plan, out],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=False,
    )
    if done.returncode and done.stdout:
        raise RaterError(done.stdout.decode())
    if done.returncode:
        last_words = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise OSError(last_words or f"the compiler ended with status {done.returncode}")
