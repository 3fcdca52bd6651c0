"""Plans by built-in name or path: compiled on first use, and cached on disk.

A plan is made from its files as they are, unless a published revision of it was put in force.
"""

import fcntl
import hashlib
import math
import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from rater.errors import RaterError
from rater.tariff.compiled import Tariff
from rater.tariff.image import BadImageError
from rater.tariff.revision import Copy
from rater.tariff.sources import ON_DISK, Links, builtin_plans, load_sources, plan_file, resolve_plan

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
        self.other_names: dict[str, str] = {}  # a file that was moved, and the name that its plan keeps
        self.calls_thread: int | None = None  # it is never made to wait for a large compile
        self._cache_dir = cache_dir or _default_cache_dir()
        self._copies: dict[str, Path] = {}
        self._opened: dict[str, Tariff] = {}
        self._broken: dict[str, tuple[RaterError, float]] = {}
        self._loading: set[str] = set()
        self._swapping = threading.Lock()

    def get(self, plan: str) -> Tariff:
        tariff = self._opened.get(plan)
        while tariff is None:
            name = resolve_plan(plan)
            name = self.other_names.get(name, name)
            folder = self._copies.get(name)
            opened = self._opened.get(name) or self._open_unless_broken(plan, name, folder)
            with self._swapping:
                if self._copies.get(name) == folder:  # else another revision came meanwhile
                    tariff = self._opened[plan] = self._opened.setdefault(name, opened)
        return tariff

    def put_in_force(self, plan: str, folder: Path) -> None:
        """Price by the revision that was copied to `folder`. If that does not compile, the old one stays.

        Meant for a thread. Beside calls, another process compiles, so this interpreter is not held.
        """
        with self._swapping:
            self._broken.pop(plan, None)
            old = self._opened.get(plan)
            if old is None or self._copies.get(plan, Path()).name == folder.name:
                self._copies[plan] = folder
                return
        new = self.open_copy(plan, Copy(folder))
        with self._swapping:
            self._copies[plan] = folder
            self._opened.update({name: new for name, was in self._opened.items() if was is old})

    def forget_changed_files(self) -> None:
        """A plan that is not published, and whose files have changed, is opened anew at its next use."""
        self._broken = {plan: broken for plan, broken in self._broken.copy().items() if broken[1] == math.inf}
        for name, tariff in self._opened.copy().items():
            if tariff.name not in self._copies and not tariff.is_current():
                with self._swapping:
                    self._opened.pop(name, None)

    def refuse(self, plan: str, error: RaterError) -> None:
        """Its revision cannot be had, and its file must not stand in for that."""
        self._broken[plan] = (error, math.inf)

    def open_copy(self, plan: str, copy: Copy) -> Tariff:
        """Any revision, whether in force or not."""
        return self._open(plan, copy, apart=self.calls_thread is not None)

    def _open_unless_broken(self, given: str, plan: str, folder: Path | None) -> Tariff:
        """A plan that takes long to fail is not compiled anew for every call on it."""
        began = time.monotonic()
        if plan in self._broken and began < self._broken[plan][1]:
            raise self._broken[plan][0].with_traceback(None)
        if folder is None:
            plan_file(given)
        links = Copy(folder) if folder else ON_DISK
        if threading.get_ident() == self.calls_thread and _is_large(plan, links):
            return self._open_or_begin(plan, links)
        try:
            return self._open(plan, links, apart=False)
        except RaterError as error:
            if (seconds := time.monotonic() - began) > _QUICK_SECONDS:
                self._broken[plan] = (error, began + _RETRY_FACTOR * seconds)
            raise

    def _open_or_begin(self, plan: str, links: Links) -> Tariff:
        def load() -> None:
            with suppress(RaterError):  # which the next `get` gives
                self.get(plan)
            self._loading.discard(plan)

        if plan not in self._loading:
            if tariff := _cached(self._cache_path(plan, links), links):
                return tariff
            self._loading.add(plan)
            threading.Thread(target=load, daemon=True).start()
        raise RaterError(f"{plan} is still being loaded.")

    def _cache_path(self, plan: str, links: Links) -> Path:
        # Two installations of rater may share the folder.
        name = f"{__file__}\0{plan}" + (f"\0{links.revision.key}" if isinstance(links, Copy) else "")
        return self._cache_dir / f"{hashlib.sha256(os.fsencode(name)).hexdigest()[:24]}.tariff"

    def _open(self, plan: str, links: Links, apart: bool) -> Tariff:
        path = self._cache_path(plan, links)
        if tariff := _cached(path, links):
            return tariff
        with suppress(OSError):
            self._cache_dir.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._drop_orphans()
            with path.with_suffix(".lock").open("ab", buffering=0) as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                if not os.fstat(lock.fileno()).st_size:
                    lock.write(os.fsencode(links.start(plan)))
                return _cached(path, links) or _compile(plan, links, path, apart)
        import tempfile

        # The cache cannot be written. A mapped file outlives its name.
        try:
            with tempfile.TemporaryDirectory(prefix="rater-") as folder:
                return _compile(plan, links, Path(folder) / path.name, apart)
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


def _cached(path: Path, links: Links) -> Tariff | None:
    try:
        tariff = Tariff(path)
    except (OSError, BadImageError):
        return None
    return tariff if isinstance(links, Copy) or tariff.is_current() else None


def _is_large(plan: str, links: Links) -> bool:
    paths = links.paths if isinstance(links, Copy) else load_sources(plan).paths()
    return sum(path.stat().st_size for path in paths if path.is_file()) > _MAX_SOURCE_BYTES_IN_PROCESS


def _compile(plan: str, links: Links, path: Path, apart: bool) -> Tariff:
    """Replaces the file in one step, so that whoever has the old one mapped is not disturbed."""
    draft = path.with_suffix(".draft")
    try:
        if apart or _is_large(plan, links):
            _compile_apart(plan, links, draft)
        else:
            from rater.tariff.compiler import compile_plan

            compile_plan(plan, draft, links)
    except RaterError as error:
        raise RaterError(links.in_own_names(str(error))) from None
    draft.replace(path)
    try:
        return Tariff(path)
    except BadImageError:
        raise RaterError(f"rater was upgraded while it ran. Restart it to load {plan}.") from None


def _compile_apart(plan: str, links: Links, out: Path) -> None:
    import subprocess

    copy = [links.folder] if isinstance(links, Copy) else []
    done = subprocess.run(
        [sys.executable, "-P", "-m", "rater.tariff.compiler", plan, out, *copy],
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
