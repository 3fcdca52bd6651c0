"""A plan as it stood at one moment: a copy of each of its files, and how they refer to each other."""

import hashlib
import shutil
from pathlib import Path

import msgspec

from rater.errors import RaterError
from rater.tariff.sources import PLAN_REFERENCES, Links, Sources, load_sources

SHORT_DIGEST = 8  # as in a CDR's `tariff_version`
_MANIFEST = "revision.json"


class SourceFile(msgspec.Struct, frozen=True):
    path: str  # where it was read
    sha256: str


class Revision(msgspec.Struct, frozen=True):
    """Stored, so fields can be added but never renamed. `files` begins with the tariff files, base first."""

    files: list[SourceFile]
    tables: list[dict[str, int]]  # for each tariff file: a table as it names it, and its place in `files`
    references: list[dict[str, str]]  # for each tariff file: a key that names another plan, and that plan

    @property
    def digest(self) -> str:
        return hashlib.sha256(b"".join(bytes.fromhex(file.sha256) for file in self.files)).hexdigest()

    @property
    def short(self) -> str:
        return self.digest[:SHORT_DIGEST]

    @property
    def key(self) -> str:
        """Differs, unlike the digest, if the same contents were read in another folder."""
        return hashlib.sha256(msgspec.json.encode(self)).hexdigest()[:32]

    @property
    def other_plans(self) -> set[str]:
        return {plan for references in self.references for plan in references.values()}

    def place(self, folder: Path, number: int) -> Path:
        """A copy keeps the name, which says how to read it."""
        return folder / str(number) / Path(self.files[number].path).name

    def write_to(self, folder: Path) -> None:
        (folder / _MANIFEST).write_bytes(msgspec.json.encode(self))


class Copy(Links):
    """A revision in a folder. Its files name their old neighbours, and these links lead to the copies."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            self.revision = msgspec.json.decode((folder / _MANIFEST).read_bytes(), type=Revision)
        except (OSError, msgspec.DecodeError):
            raise RaterError(f"{folder} is damaged. Delete it, and it is fetched again.") from None
        self.paths = [self.revision.place(folder, number) for number in range(len(self.revision.files))]

    def start(self, plan: str) -> Path:
        return self.paths[len(self.revision.tables) - 1]

    def extended(self, name: str, by: Path) -> Path:
        return self.paths[self.paths.index(by) - 1]

    def reference(self, key: str, name: str, by: Path) -> str:
        return self.revision.references[self.paths.index(by)][key]

    def table(self, name: str, by: Path) -> str:
        return str(self.paths[self.revision.tables[self.paths.index(by)][name]])

    def in_own_names(self, text: str) -> str:
        """A message about the copies, as one about the operator's files."""
        for path, file in zip(self.paths, self.revision.files, strict=True):
            text = text.replace(str(path), file.path)
        return text


def read_revision(source: str, folder: Path | None = None) -> Revision:
    """Of a plan's files as they are now. With a `folder`, they are copied there."""
    sources = load_sources(source)
    files = []
    for number, path in enumerate(sources.paths()):
        try:
            if not path.is_file():
                raise RaterError(f"{path}: there is no such file. {sources.path.name} needs it as a table.")
            read = path
            if folder:
                (folder / str(number)).mkdir()
                read = shutil.copyfile(path, folder / str(number) / path.name)
            with read.open("rb") as file:
                files.append(SourceFile(str(path), hashlib.file_digest(file, "sha256").hexdigest()))
        except OSError as error:
            raise RaterError(
                f"{path}: cannot be {'copied' if folder else 'read'}: {error.strerror}."
            ) from None
    revision = _linked(sources, files)
    if folder:
        if load_sources(source).written != sources.written:
            raise RaterError(f"{sources.path} was changed while it was read. Try again.")
        revision.write_to(folder)
    return revision


def _linked(sources: Sources, files: list[SourceFile]) -> Revision:
    paths = sources.paths()
    tables = [
        {
            table.file: paths.index(path.parent / table.file)
            for part in (spec, *spec.version)
            for table in part.table
        }
        for path, spec in sources.files
    ]
    references = [
        {key: plan for table, key in PLAN_REFERENCES if (plan := written.get(table, {}).get(key))}
        for written in sources.written
    ]
    return Revision(files, tables, references)
