"""Each target's good inputs, and how it is fed one. No socket is opened."""

import asyncio
import gzip
import lzma
import socket
from contextlib import suppress
from datetime import UTC
from pathlib import Path

from rater.accounts.account_sheet import read_account_sheet
from rater.cli.file_flags import usage_options
from rater.errors import NoPriceError
from rater.pricing.match import match
from rater.pricing.price import price
from rater.pricing.usage import Usage
from rater.readers.decks.importing import import_deck
from rater.readers.decks.options import DeckOptions
from rater.readers.sheets.options import DETECT
from rater.readers.usage.plans import PlanChoice
from rater.readers.usage.rate import FileRater
from rater.readers.usage.reader import open_usage
from rater.readers.usage.record import UsageRecord
from rater.switch.asterisk import recording as asterisk
from rater.switch.asterisk.fastagi import AgiServer
from rater.switch.freeswitch import recording as freeswitch
from rater.switch.legs import Verdict
from rater.switch.settings import SwitchSettings
from rater.tariff.catalog import Catalog
from rater.tariff.check import check_lines
from rater.tariff.price_list import PriceList
from rater.tariff.sources import load_sources
from tests.support.leg_log import LegLog
from tests.support.programs import DATA, ROOT
from tests.support.tariffs import BUILT_IN

UNPACK = {".gz": gzip.decompress, ".xz": lzma.decompress}
NOON_US = 1_780_000_000_000_000
EXPORTS = ("3cx", "conference", "fusionpbx", "paid", "start")
DECK = b"""Prefix,Name,Rate,Setup,Increment,Days,Start time,End time,Effective date,Status,Origin
31 (6; 20-29),"NL, mobile",0.12,0.05,60/1,mon-fri,08:00,17:59,2026-01-01,,"31, 32"
3120-3129,Netherlands,"0,02",,30/6,sat,00:00,23:59,17/03/2026,Blocked,
"""
TARIFF = b"""currency = "EUR"
country = "NL"
area_code = "020"
emergency = ["144"]
holidays = ["NL", 2026-05-05]
own_network = ["+31626-29"]
ported = { "+31201234567" = "NL mobile" }
rewrite = [{ prefix = "9", replace = "+31", length = 10 }]
zones.near = ["BE", "+3220", "not LU"]
band = [{ name = "day", days = "mon-fri", from = "08:00", until = "18:00" }]
band_boundary = "split"
bundle.home = { minutes = 100, covers = ["national + call"] }
[[rate]]
to = ["NL", "near", "18xx", "=0201234567"]
per_minute = "0.10"
increment = "60/1"
minimum = 0.01
tiers = [{ after_seconds = 60, per_minute = "0.05", step_seconds = 6 }]
[[version]]
valid_from = 2026-01-01T10:00:00
rate = [{ to = "+31", band = "day", caller = "BR mobile", per_call = 1, valid_until = 2027-01-01 }]
"""
TABLE = b"""prefix,to,per_minute,increment,tiers,caller,valid_from,jurisdiction,grace,maximum
3120-3129 3130,,0.1,60/1,60: 0.05/6,31; BR mobile,2026-01-01,intrastate,3,9
,NL mobile; BE,"0,25",,,,,,,
"""
DIALLED = (
    b"*31*0612345678,,12#\nsip:+15185550123;rn=+15189990000@h\n90211133334444\n14102079460123\n0692123456"
)
AGI = b"agi_network: yes\nagi_channel: PJSIP/1001-00000001\nagi_uniqueid: 1.2\nagi_arg_1: 0612345678\n\n"


def read(paths):
    return [UNPACK.get(path.suffix, bytes)(path.read_bytes()) for path in paths]


def cases(wanted):
    return read(path for path in sorted((DATA / "files").iterdir()) if wanted(path.name))


def written(data, folder, name="input"):
    (folder / name).write_bytes(data)
    return folder / name


def quote(tariff, number, caller="+31201234567"):
    with suppress(NoPriceError):
        price(match(tariff, Usage(NOON_US, number, 61, caller=caller)), 61)


def deck(data, folder):
    options = DeckOptions(currency="EUR")
    quote(import_deck(written(data, folder), folder / "deck.toml", options, Catalog())[0], "+31612345678")


def usage(data, folder):
    with open_usage(written(data, folder), usage_options(DETECT, lambda *_: UTC)) as file:
        records = [entry for entry in file if isinstance(entry, UsageRecord)]
        FileRater(PlanChoice(BUILT_IN.get, "telfort/opmaat")).rate(records, [])
        return file.notes


def tariff(data, folder):
    plan = str(written(data, folder, "plan.toml"))
    compiled = Catalog().get(plan)
    quote(compiled, "0612345678")
    check_lines(PriceList(load_sources(plan)), compiled.emergency)


def table(data, folder):
    written(data, folder, "table.csv")
    tariff(b'currency = "EUR"\ntable = [{ file = "table.csv" }]', folder)


def dialled(data, folder):
    for country in ("NL", "US", "BR", "GB", "FR", "AR", "JP", ""):
        if not (plan := folder / f"in-{country}.toml").exists():
            plan.write_text(
                f'currency = "EUR"\ncountry = "{country}"\nrate = [{{ to = "any", per_call = 1 }}]'
            )
        for text in data.decode(errors="replace").split("\n"):
            quote(BUILT_IN.get(str(plan)), text, text)


def replay(module, kind):
    def run(data, _):
        recording = module.Recording(SwitchSettings(name="pbx", kind=kind), LegLog())
        for at in range(0, len(data), 8191):
            recording.feed(data[at : at + 8191])
        recording.finish()

    return run


def fastagi(data, _):
    async def decide(request):
        return Verdict(allowed=False, reason=request["arg_1"])

    async def converse():
        server, loop = AgiServer(decide), asyncio.get_running_loop()
        ours, theirs = socket.socketpair()
        ours.setblocking(False)
        theirs.setblocking(False)
        server.serve(theirs)
        sent = b""
        with ours, suppress(ConnectionError):
            for at in range(0, len(data), 61):
                await loop.sock_sendall(ours, data[at : at + 61])
                await asyncio.sleep(0)
            ours.shutdown(socket.SHUT_WR)
            sent = await loop.sock_recv(ours, 100_000)
        await asyncio.gather(*server.deciding)
        server.close()
        assert sent.count(b"\n") <= 1, "a request put a command of its own in the answer"

    asyncio.run(converse())


def usage_samples():
    switches = read(sorted(Path(ROOT, "tests/readers/usage/data").iterdir()))
    heads = [b"".join(data.splitlines(True)[:12]) for data in [*switches, *read([DATA / "prices.csv"])]]
    json = b'{"start": "2026-03-02T10:00Z", "number": "0612345678", "quantity": 60.5}\n' * 2
    return [*heads, json, *cases(lambda name: name.startswith(EXPORTS))]


def deck_samples():
    return [
        DECK,
        *cases(lambda name: name.endswith(".csv") and not name.startswith((*EXPORTS, "deck-ranges"))),
    ]


TARGETS = {
    "deck": (deck_samples, deck),
    "workbook": (lambda: cases(lambda name: not name.endswith(".csv"))[::-1], deck),
    "usage": (usage_samples, usage),
    "accounts": (
        lambda: read([ROOT / "tests/setup/accounts.csv"]),
        lambda data, folder: read_account_sheet(written(data, folder), DETECT),
    ),
    "tariff": (lambda: [TARIFF], tariff),
    "table": (lambda: [TABLE], table),
    "dialled": (lambda: [DIALLED], dialled),
    "ami": (lambda: read(sorted(DATA.glob("asterisk*/*.ami.*"))), replay(asterisk, "asterisk")),
    "esl": (lambda: read(sorted(DATA.glob("freeswitch*/*.esl.*"))), replay(freeswitch, "freeswitch")),
    "fastagi": (lambda: [AGI], fastagi),
}
