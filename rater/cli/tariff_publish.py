"""`rater tariff publish`, `history`, `rollback` and `export`: the revisions in the store."""

import asyncio
import os
import shutil
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rater.cli.output import AsJson, counted, print_json, print_table, say
from rater.errors import FieldError, NotFoundError
from rater.units.times import SECOND_US, format_time

if TYPE_CHECKING:
    from rater.publishing.publisher import Changes
    from rater.runtime.runtime import Runtime
    from rater.tariff.revision import Copy

Plan = Annotated[str, typer.Argument(help="A built-in plan, or the path of a tariff file.")]
Digest = Annotated[
    str, typer.Argument(metavar="[REVISION]", help="As in `history`, or a CDR's tariff_version.")
]
Everything = Annotated[bool, typer.Option("--all", help="Print every change, however many.")]

_SHOWN_CHANGES = 200


def add_commands(group: typer.Typer) -> None:
    for command in (publish, history, rollback, export):
        group.command()(command)


def publish(
    plan: Plan,
    name: Annotated[
        str, typer.Option("--as", metavar="PLAN", help="The plan whose file this is now, after a move.")
    ] = "",
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check and show, and publish nothing.")] = False,
    everything: Everything = False,
) -> None:
    """Check a plan, show what changes, and have every daemon and command price by it."""
    from rater.cli.session import tell_changes, with_runtime
    from rater.tariff.sources import resolve_plan

    async def action(runtime: "Runtime") -> "Changes | None":
        publisher, published = runtime.publisher, runtime.published
        own_name = published.name_of(name) if name else await publisher.name_of(plan)
        if name and own_name not in {*published.in_force, *await publisher.plans_in_use()}:
            raise FieldError("--as", f"{own_name} is not published, and nothing uses it.")
        source = resolve_plan(plan)
        if not os.path.exists(source) and source in published.in_force:
            source = published.source(source) or source
        draft = await publisher.draft(source)
        await publisher.check(own_name, draft.copy)
        before, revision = published.in_force.get(own_name), draft.copy.revision
        is_new = before is None or before.revision.digest != revision.digest
        if before and is_new:
            await _show_changes(runtime, own_name, draft.copy, everything)
        for lost in [] if before or name else publisher.lost_namesakes(source):
            say(f"This is a new plan. If it is {lost} in a new place, publish it with --as {lost}")
        if not dry_run:
            await publisher.publish(own_name, draft)
        done = "A dry run: this would publish" if dry_run else "Published"
        say(f"{done if is_new else 'Nothing has changed in'} {own_name}, revision {revision.short}.")
        if dry_run:
            return None
        # The plans that extend it, or share a table with it.
        paths = {os.path.abspath(file.path) for file in revision.files}
        return await publisher.publish_changed(
            other
            for other, each in published.in_force.items()
            if paths.intersection(os.path.abspath(file.path) for file in each.revision.files)
        )

    if changes := with_runtime(action, publish=False):
        tell_changes(changes)


def history(
    plan: Annotated[str, typer.Argument(help="Left out: the revision in force of every plan.")] = "",
    as_json: AsJson = False,
) -> None:
    """List a plan's published revisions, oldest first."""
    from rater.cli.session import with_runtime

    async def action(runtime: "Runtime") -> list[dict[str, object]]:
        published = runtime.published
        found = sorted(published.in_force.items())
        if plan:
            name = await _published_name(runtime, plan)
            found = [(name, each) for each in await published.stored.history(name)]
        return [
            {
                "plan": name, "revision": each.revision.short, "how": each.how, "host": each.host,
                "at": format_time(each.at_us - each.at_us % SECOND_US), "file": each.source,
                "in_force": each == published.in_force[name],
            }
            for name, each in found
        ]  # fmt: skip

    rows = with_runtime(action, publish=False)
    if as_json:
        print_json({"revisions": rows})
    elif plan:
        titles = ["revision", "at", "how", "host"]
        print_table(
            [*titles, ""], ([*map(row.get, titles), "in force" if row["in_force"] else ""] for row in rows)
        )
    else:
        titles = ["plan", "revision", "at", "how", "host"]
        print_table(titles, ([*map(row.get, titles)] for row in rows))


def rollback(plan: Plan, revision: Digest = "", everything: Everything = False) -> None:
    """Put an earlier revision in force; by default, the one before. The plan's file stays as it is."""
    from rater.cli.session import with_runtime

    async def action(runtime: "Runtime") -> None:
        name = await _published_name(runtime, plan)
        before = runtime.published.in_force[name]
        earlier = await runtime.publisher.roll_back(name, revision)
        copies = [await runtime.published.copy(each.revision) for each in (before, earlier)]
        await asyncio.to_thread(_print_diff, name, copies[0], copies[1], everything)
        say(f"Revision {earlier.revision.short} of {name} is in force until its file is changed.")
        say(f"To price the calls of the other anew: rater rerate --from {format_time(before.at_us)}")

    with_runtime(action, publish=False)


def export(
    plan: Plan,
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="A new or empty folder.")],
    revision: Digest = "",
) -> None:
    """Write the files of a published revision; by default, of the one in force."""
    from rater.cli.session import with_runtime

    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise FieldError("--out", f"{out} is not an empty folder, and nothing is overwritten.")

    async def action(runtime: "Runtime") -> "Copy":
        name, published = await _published_name(runtime, plan), runtime.published
        found = await published.find(name, revision) if revision else published.in_force[name]
        return await published.copy(found.revision)

    copy = with_runtime(action, publish=False)
    paths = [os.path.abspath(file.path) for file in copy.revision.files]
    top = os.path.commonpath([os.path.dirname(path) for path in paths])
    for kept, path in zip(copy.paths, paths, strict=True):
        (target := out / os.path.relpath(path, top)).parent.mkdir(parents=True, exist_ok=True)
        print(shutil.copyfile(kept, target))
    say(f"Revision {copy.revision.short}: {counted(len(paths), 'file')}, as they were in {top}.")


async def _published_name(runtime: "Runtime", plan: str) -> str:
    name = await runtime.publisher.name_of(plan)
    if name not in runtime.published.in_force:
        raise NotFoundError(f"{name} is not published. `rater tariff history` lists the plans that are.")
    return name


async def _show_changes(runtime: "Runtime", plan: str, new: "Copy", everything: bool) -> None:
    from rater.errors import RaterError, StoreDownError

    try:
        old = await runtime.published.copy(runtime.published.in_force[plan].revision)
    except StoreDownError:
        raise
    except RaterError as error:
        say(f"The changes cannot be shown: {error}")
    else:
        await asyncio.to_thread(_print_diff, plan, old, new, everything)


def _print_diff(plan: str, old: "Copy", new: "Copy", everything: bool) -> None:
    from rater.errors import RaterError
    from rater.publishing.differences import price_changes
    from rater.tariff.price_list import PriceList
    from rater.tariff.sources import load_sources

    try:
        changes = price_changes(*(PriceList(load_sources(plan, copy)) for copy in (old, new)))
    except RaterError as error:
        say(f"The changes cannot be shown: {old.in_own_names(str(error))}")
        return
    for line in islice(changes, None if everything else _SHOWN_CHANGES):
        print(line)
    more = "" if everything or len(changes) <= _SHOWN_CHANGES else " --all prints them all."
    say(f"Changes: {len(changes):,}.{more}")
