"""Has release 1 make everything in frozen/. Needs Linux and PostgreSQL's programs.

    git worktree add ../release1 3c858ed && make -C ../release1 .venv/.test
    ../release1/.venv/bin/python tests/release1/make_fixtures.py

Release 1 sets up accounts, charges two months and closes them. It then takes four calls, loses its store
while one of them ends, and is killed. The data folder, the backup and the PostgreSQL archive all hold that
moment. Last, release 1 starts again on a copy, and its answers are recorded.

Run it again only to freeze more of release 1, never to make a failing test pass.
"""

import inspect
import io
import json
import lzma
import os
import shutil
import signal
import socket
import struct
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

# Last, so that `rater` and tests/support are release 1's.
sys.path.append(str(Path(__file__).parents[2]))

import msgspec
from rater.settings import load_settings

import rater
from rater.switch.freeswitch.events import FILTERS, SUBSCRIBED
from tests.release1 import questions
from tests.release1.installation import FROZEN, HERE, OWN_PLAN, Site
from tests.release1.questions import BAKERY, CLOSED, UPGRADE_TIME
from tests.support.postgres import Postgres
from tests.support.programs import DATA, ROOT
from tests.support.waiting import wait_until

FIXED, MOBILE = "0201234567", "0612345678"
SET_UP = f"""
account add prepaid --plan {OWN_PLAN} --prepaid --start 2026-03-01 --low-balance 5 --email pre@example.com
account topup prepaid 25 --reference bank-1
account adjust prepaid 1.50 --reference goodwill-1 --note Sorry
line add prepaid 1001 --number 0205550101
addon add prepaid week --line 1001 --at 2026-03-15T09:00 --reference order-1
account add postpaid --plan {OWN_PLAN} --start 2026-01-01 --address Kerkstraat-2
line add postpaid desk --endpoint pbx1/2001 --number 0205550102
line add postpaid sim --number 0687654321 --start 2026-01-17
addon add postpaid pool --line desk
account add limited --plan {OWN_PLAN} --credit-limit 50 --cap 2/day --cap 10/month/international
account set limited --max-calls 2 --bar service
account add suspended --plan komro/komrotel --prepaid --credit-limit 5
account suspend suspended --reason Unpaid
account add studio --plan telfort/opmaat --start 2026-02-01
line add studio sales --kind mobile
addon add studio pool --line sales --units 3
account add {BAKERY.replace(" ", "_")} --plan peoplefone/fonbox-24m --start 2026-02-17
account add flat --plan allbest/unlimited --start 2026-02-01
account add mover --plan allbest/per-minute --start 2026-02-01
line add mover old --endpoint 3001
line end mover old --at 2026-03-05
account plan mover {OWN_PLAN} --start 2026-03-01
"""
USAGE = f"""id,account,line,start,service,number,quantity
p1,prepaid,1001,2026-03-10T10:00:00+01:00,call,{FIXED},600
p2,prepaid,1001,2026-03-16T10:00:00+01:00,call,{FIXED},1200
p3,prepaid,1001,2026-03-16T11:00:00+01:00,data,,{100 * 2**20}
q1,postpaid,desk,2026-01-12T10:00:00+01:00,call,{FIXED},6600
q2,postpaid,sim,2026-01-20T10:00:00+01:00,sms,{MOBILE},3
q3,postpaid,desk,2026-02-10T10:00:00+01:00,call,{FIXED},2400
q4,postpaid,sim,2026-02-11T10:00:00+01:00,call,003221234567,95
q5,postpaid,desk,2026-03-02T10:00:00+01:00,call,{FIXED},1200
l1,limited,,2026-03-17T09:00:00+01:00,call,004930123456,180
l2,limited,,2026-03-17T09:30:00+01:00,call,{FIXED},120
s1,studio,sales,2026-02-10T10:00:00+01:00,call,{MOBILE},10
s2,studio,sales,2026-02-11T10:00:00+01:00,call,004930123456,100
b1,{BAKERY},,2026-02-20T10:00:00+01:00,call,004930123456,300
f1,flat,,2026-02-10T10:00:00+01:00,call,{FIXED},3000
m1,mover,old,2026-02-10T10:00:00+01:00,call,{MOBILE},60
m2,mover,old,2026-03-02T10:00:00+01:00,call,{MOBILE},60
u1,newcomer,,2026-03-03T10:00:00+01:00,call,{FIXED},60
u2,nobody,,2026-03-03T11:00:00+01:00,call,{FIXED},180
"""
# Charged after February was closed.
LATE_USAGE = "q6,postpaid,desk,2026-02-27T20:00:00+01:00,call,004930123456,120\n"


def write_json(name, value):
    text = json.dumps(value, indent=1, ensure_ascii=False) + "\n"
    if name.endswith(".xz"):
        (FROZEN / name).write_bytes(lzma.compress(text.encode()))
    else:
        (FROZEN / name).write_text(text)


def pack(folder, name):
    def anonymous(member):
        member.uid = member.gid = member.mtime = 0
        member.uname = member.gname = ""
        return None if member.name.endswith((".log", ".sock")) else member

    with tarfile.open(FROZEN / name, "w:xz") as archive:
        archive.add(folder / "state", "state", filter=anonymous)


def do_business(site):
    for line in SET_UP.strip().splitlines():
        site.run(*(word.replace("_", " ") for word in line.split()))
    (FROZEN / "usage.csv").write_text(USAGE)
    site.run("charge", FROZEN / "usage.csv")
    for name, month in CLOSED:
        site.run("invoice", name, "--month", month, "--close")
    site.run("charge", "-", stdin=USAGE.splitlines(True)[0] + LATE_USAGE)
    site.run("account", "add", "newcomer", "--plan", OWN_PLAN, "--start", "2026-03-01")
    site.run("rerate", "--unrated")
    for name in ("talking", "dropped", "spooled", "remote"):
        site.run("account", "add", name, "--plan", OWN_PLAN, "--prepaid")
        site.run("account", "topup", name, "20")


def crash_during_calls(site):
    site.start()
    token = site.run("token", "add", "wallboard", "--read-only").stdout.strip()
    calls = {}
    for name, number in (("talking", MOBILE), ("dropped", FIXED), ("spooled", MOBILE)):
        calls[name] = site.on_pbx(site.pbx.dial, number, name, endpoint=f"{name}-phone")
        site.on_pbx(site.pbx.answer, calls[name], ago_us=100_000_000 if name == "spooled" else 70_000_000)
    remote = {"id": "remote-1", "account": "remote", "number": MOBILE}
    site.api("calls/authorise", remote)
    remote["answer"] = "2026-03-17T10:04:00+00:00"
    site.api("calls/renew", remote)
    wait_until(lambda: site.metric("rater_live_calls", switch="pbx1", state="answered") == 3)
    wait_until(lambda: all(call.deadline_us for call in calls.values()))
    site.run("audit")

    with socket.socket(socket.AF_UNIX) as link:
        link.connect(str(site.folder / "state" / "store" / "store.sock"))
        store_pid, _, _ = struct.unpack("3i", link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    os.kill(store_pid, signal.SIGSTOP)
    site.hang_up_after(calls["spooled"], 100)
    wait_until(lambda: list((site.folder / "state" / "spool").glob("*.calls")))
    children = Path(f"/proc/{site.process.pid}/task").glob("*/children")
    for pid in [
        site.process.pid,
        *{store_pid, *(int(n) for file in children for n in file.read_text().split())},
    ]:
        os.kill(pid, signal.SIGKILL)
    site.process.wait()
    talking = msgspec.to_builtins(msgspec.structs.replace(calls["talking"], timer=None))
    write_json("facts.json", {"talking": talking, "remote": remote, "read_only_token": token})


def move_to_postgres(folder):
    with Postgres() as server:
        url = server.new_database()
        with opened(folder, f'[records]\narchive_url = "{url}"\n') as site:
            site.run("cdr", "move-archive")
        dump = [server._bin / "pg_dump", "--inserts", "--no-owner", url]
        lines = io.BytesIO(subprocess.run(dump, check=True, capture_output=True).stdout)
    sql = b"".join(line for line in lines if not line.startswith((b"--", b"\\")))
    (FROZEN / "postgres.sql.xz").write_bytes(lzma.compress(sql))
    for file in (folder / "state").glob("archive.sqlite*"):
        file.unlink()
    pack(folder, "postgres-data.tar.xz")


def opened(folder, more=""):
    folder.mkdir()
    questions.unpack("data.tar.xz", folder)
    site = Site(folder, UPGRADE_TIME, more)
    site.copy_tariffs()
    return site


def record_answers(site):
    answers = questions.ask_commands(site)
    questions.resume(site)
    write_json("answers.json.xz", answers | questions.ask_api(site))
    write_json("openapi.json.xz", site.api("openapi.json"))
    write_json("metrics.json", questions.metric_labels(site))
    write_json("command-line.json.xz", questions.command_line())
    write_json(
        "python.json",
        {
            "names": rater.__all__,
            "quote": [str(each.replace(annotation=each.empty)) for each in _parameters(rater.quote)],
            "Quote": rater.Quote.__struct_fields__,
        },
    )


def _parameters(function):
    return inspect.signature(function).parameters.values()


def record_settings():
    for kind in ("asterisk", "freeswitch"):
        shutil.copy(ROOT / "config" / f"{kind}.toml", HERE / "settings")
    os.environ["RELEASE1_SECRET"] = "test-only"
    files = sorted((HERE / "settings").glob("*.toml"))
    write_json("settings.json", {path.name: questions.settings_values(load_settings, path) for path in files})


def record_switches(scratch):
    for kind in ("asterisk", "freeswitch"):
        shutil.copytree(ROOT / "deploy" / kind, HERE / "snippets" / kind, dirs_exist_ok=True)
    write_json("event-socket.json", {"events": SUBSCRIBED, "filters": FILTERS})
    recordings = [str(path.relative_to(DATA)) for path in [*DATA.rglob("*.ami.gz"), *DATA.rglob("*.esl.xz")]]
    recordings.remove("asterisk/no_timestamps.ami.gz")  # its times are those of the replay
    legs = {name: questions.replayed_legs(name, scratch) for name in sorted(recordings)}
    write_json("legs.json", legs)


def main(scratch):
    commit = subprocess.run(["git", "rev-parse", "HEAD"], cwd=ROOT, capture_output=True, text=True).stdout
    if not commit.startswith("3c858ed"):
        sys.exit("Run this with the Python of a checkout of release 1.")
    FROZEN.mkdir(exist_ok=True)
    os.environ["RATER_CACHE_DIR"] = str(scratch / "cache")
    record_settings()
    record_switches(scratch)
    (folder := scratch / "first").mkdir()
    with Site(folder, "2026-03-17T09:45:00+00:00") as site:
        site.copy_tariffs()
        do_business(site)
    with Site(folder, "2026-03-17T10:05:00+00:00") as site:
        crash_during_calls(site)
    pack(folder, "data.tar.xz")
    with opened(scratch / "backup") as site:
        site.run("backup", "made")
        shutil.copyfile(site.folder / "made", FROZEN / "backup.zip")
    move_to_postgres(scratch / "postgres")
    with opened(scratch / "answers") as site:
        record_answers(site)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
