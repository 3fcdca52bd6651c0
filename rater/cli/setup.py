"""`rater init`, `doctor`, `backup` and `restore`."""

import asyncio
import os
import shlex
import sys
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from rater.cli.output import AsJson, print_json, say
from rater.errors import RaterError
from rater.runtime.settings import DEFAULT_FILE, HttpSettings, load_settings, settings_path


def init(
    kind: Annotated[
        str, typer.Option(metavar="asterisk|freeswitch|kamailio", help="Default: asterisk.")
    ] = "",
    host: Annotated[str, typer.Option(help="The switch. Default: 127.0.0.1.")] = "",
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="Its AMI, Event Socket or SIP port.", show_default=False)
    ] = 0,
    trunks: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PATTERN",
            help="The trunks to charge. Default: trunk*, or every gateway. Kamailio: NAME=ADDRESS.",
        ),
    ] = None,
    name: Annotated[str, typer.Option(help="Your name for the switch. Default: pbx1.")] = "",
    address: Annotated[str, typer.Option(help="This machine's IP address, as the switch sees it.")] = "",
    data_dir: Annotated[str, typer.Option(metavar="FOLDER", help="Where rater keeps its data.")] = "state",
    listen: Annotated[str, typer.Option(help="For the console and the API.")] = HttpSettings().listen,
    show: Annotated[
        str,
        typer.Option(metavar="FILE", help="Only print manager.conf, rater.conf, rater.service or the like."),
    ] = "",
) -> None:
    """Write a settings file with a new secret, and print what to paste into the switch."""
    from rater.setup import first_settings, snippets

    if show:
        _show(show, name)
        return
    path = Path(os.environ.get("RATER_CONFIG") or DEFAULT_FILE)
    first_settings.refuse_existing(path)
    if sys.stdin and sys.stdin.isatty() and sys.stderr.isatty() and not (kind or host or trunks):
        kind = _ask("Which switch, asterisk, freeswitch or kamailio", "asterisk")
        host = _ask("Its address", "127.0.0.1")
        usual = {"freeswitch": "*", "kamailio": "trunk=192.0.2.20:5060"}.get(kind.lower(), "trunk*")
        trunks = [_ask("The trunks whose calls are charged, with commas between", usual)]
    patterns = [pattern.strip() for text in trunks or [] for pattern in text.split(",") if pattern.strip()]
    switch = first_settings.new_switch(
        name or "pbx1", kind.lower() or "asterisk", host or "127.0.0.1", port, patterns, address
    )
    first_settings.write_settings(path, first_settings.settings_text(switch, data_dir, listen))
    print(snippets.snippet(snippets.LOGIN_FILES[switch.kind], switch, listen), flush=True)
    say(f"Wrote {path}{', with the same secret' if switch.secret else ''}. Next:")
    rater = "rater" if path == Path(DEFAULT_FILE) else f"rater --config {shlex.quote(str(path))}"
    for number, step in enumerate(snippets.next_steps(switch, rater), 1):
        say(f"{number}. {step}")


def _ask(question: str, usual: str) -> str:
    """All on standard error, as standard output may be going to a file."""
    print(f"{question} [{usual}]: ", end="", file=sys.stderr, flush=True)
    if not (answer := sys.stdin.readline()):
        raise typer.Abort
    return answer.strip() or usual


def _show(file: str, name: str) -> None:
    from rater.setup.snippets import folder_of, snippet

    kind, switch, listen = folder_of(file), None, ""
    if kind != "systemd":
        settings = load_settings()
        listen = settings.http.listen
        switches = [each for each in settings.switch if each.kind == kind and name in ("", each.name)]
        if not switches:
            named = f" named {name!r}" if name else ""
            raise RaterError(f"{file} is for {kind}, and the settings have no such switch{named}.")
        if len(switches) > 1:
            raise RaterError(f"{file} is for one {kind} switch, and {len(switches)} fit. Choose with --name.")
        [switch] = switches
    print(snippet(file, switch, listen), end="")


def doctor(
    test_alert: Annotated[
        bool, typer.Option("--test-alert", help="Also send an alert to each channel.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Check the store, switches, tariffs and alerts, and say how to mend each. Exits with 1 on a failure."""
    from rater.setup.doctor import examine
    from rater.setup.results import Result

    async def run() -> list[Result]:
        results = []
        async for result in examine(settings_path(), test_alert):
            results.append(result)
            if not as_json:
                # A switch or a mail server wrote some of this text.
                detail = "".join(each if each.isprintable() else " " for each in result.detail)
                level = "FAIL" if result.level == "fail" else result.level
                print(f"{level:8}{result.check:18} {detail}", flush=True)
                if result.mend:
                    print(f"{'':27}-> {result.mend}", flush=True)
        return results

    results = asyncio.run(run())
    levels = Counter[str](result.level for result in results)
    if as_json:
        print_json(results)
    titles = {"ok": "Passed", "skipped": "Skipped", "warning": "Warnings", "fail": "Failed"}
    say(" ".join(f"{title}: {levels[level]}." for level, title in titles.items()))
    if levels["fail"]:
        raise typer.Exit(1)


def backup(
    file: Annotated[Path, typer.Argument(help="A new file, or a folder to make one in.")] = Path(),
) -> None:
    """Save balances, CDRs, invoices, tokens and your tariff files in one file. Calls go on meanwhile."""
    from rater.setup.backup import back_up

    made = asyncio.run(back_up(load_settings(), file))
    for warning in made.warnings:
        say(f"Warning: {warning}")
    say(
        f"Accounts: {made.accounts:,}. Tariff files: {made.tariff_files:,}. "
        f"Size: {made.path.stat().st_size:,} bytes. The settings file is not in it."
    )
    print(made.path)


def restore(
    file: Annotated[Path, typer.Argument(help="A file that `rater backup` wrote.")],
    replace: Annotated[bool, typer.Option("--replace", help="Move the present data aside first.")] = False,
    check: Annotated[bool, typer.Option("--check", help="Only test the file's checksums.")] = False,
) -> None:
    """Put a backup in place, and audit it. The daemon must be stopped."""
    from rater.cli.actor import command_actor
    from rater.ledger.history import acting_as
    from rater.setup.backup_file import read_backup
    from rater.setup.restore import restore as restore_backup

    if check:
        print(f"{file} is whole. It was made at {read_backup(file).created}.")
        return
    settings = load_settings()
    folders = [settings_path().absolute().parent, settings.tariffs_dir]
    with acting_as(command_actor()):
        done = asyncio.run(restore_backup(settings, file, folders, replace))
    print(f"Restored as of {done.created}. Accounts: {done.audit.accounts:,}. CDRs: {done.audit.cdrs:,}.")
    if done.old_data:
        say(f"The data that was there is now in {done.old_data}.")
    for path, copy in done.differing.items():
        say(f"{path} differs from the backup's, and stays as it is. The backup's is {copy}.")
    if done.missing:
        say("Accounts need these tariff files. Put them in place before you start the daemon:")
        for path, copy in done.missing.items():
            say(f"  install -D -m 644 {shlex.quote(str(copy))} {shlex.quote(str(path))}")
    for fault in done.audit.faults:
        say(f"Audit: {fault}")
    if done.missing or done.audit.faults:
        raise typer.Exit(1)
    say("The audit is clean. Charge the calls made since the backup with `rater charge`.")


def register(app: typer.Typer) -> None:
    for command in (init, doctor, backup, restore):
        app.command()(command)
