"""Kamailio asks over HTTP, so its files are made from the settings, and `doctor` checks those."""

from collections.abc import AsyncIterator

from rater.errors import RaterError
from rater.machine.hosts import host_port, is_local
from rater.machine.shipped import DEPLOY
from rater.runtime.settings import Settings
from rater.setup.results import Result, passed, skipped, warned
from rater.switch.settings import SwitchSettings, TrunkSettings, is_plain_name
from rater.switch.trunks import Trunks
from rater.tariff.wording import some
from rater.web.tokens import Tokens

TRUNKS_FILE = "rater-trunks.cfg"
_ADD_TRUNK = 'Give each trunk a [[switch.trunk]] table with a `name` and an `address` like "192.0.2.20:5060".'
_MOST_NAMES = 12


def trunks_file(switch: SwitchSettings) -> str:
    trunks = _reachable(switch)
    if not trunks:
        raise RaterError(f"the switch {switch.name} has no trunk with an address. {_ADD_TRUNK}")
    known = Trunks(switch)
    prefixes = {trunk.name: (known.find(trunk.name) or known.default).technical_prefix for trunk in trunks}
    heading = (DEPLOY / "kamailio" / TRUNKS_FILE).read_text(encoding="utf-8").partition("#!define")[0]
    listed = "".join(f'    $avp(rater_routes) = "{trunk.name}";\n' for trunk in reversed(trunks))
    found = "".join(
        f'    if ($var(rater_trunk) == "{trunk.name}") {{\n'
        f'        $var(rater_address) = "{trunk.address}";\n'
        f'        $var(rater_prefix) = "{prefixes[trunk.name]}";\n'
        "        return 1;\n    }\n"
        for trunk in trunks
    )
    return (
        f'{heading}#!define RATER_SWITCH "{switch.name}"\n'
        f"#!define RATER_LEAST_COST {int(any(trunk.cost_plan for trunk in trunks))}\n"
        f'#!define RATER_FAILOVER_CAUSES "^({"|".join(map(str, switch.failover_causes)) or "none"})$"\n\n'
        "# For emergency calls, and when rater gives no routes. The last line is tried first.\n"
        f"route[RATER_ALL_TRUNKS] {{\n{listed}    return;\n}}\n\n"
        f"route[RATER_FIND_TRUNK] {{\n{found}    return -1;\n}}\n"
    )


def next_steps(switch: SwitchSettings, rater: str) -> list[str]:
    show = f"{rater} init --show"
    remote = " Let Kamailio reach [http] listen, and set RATER_URL." * (not is_local(switch.host))
    return [
        f"Save the text above as /etc/kamailio/rater.cfg, readable only by Kamailio.{remote}",
        "Make the folder for its queue: install -d -m 700 -o kamailio /var/lib/kamailio-rater",
        f"Put each trunk's address and cost plan in the settings. Then save, too: {show} {TRUNKS_FILE}",
        f"Build on this proxy, or copy from it into your own: {show} kamailio.cfg",
        f"Add an account, with a plan from `{rater} tariff list`: {rater} account add NAME --plan PLAN",
        f"Start: {rater} run",
        f"Put a token in rater.cfg, and restart Kamailio: {rater} token add kamailio --calls-only",
        f"Check: {rater} doctor",
    ]


async def check_kamailio(settings: Settings, switch: SwitchSettings) -> AsyncIterator[Result]:
    yield _api_result(f"{switch.name} API", settings, switch)
    check = f"{switch.name} token"
    if names := [token.name for token in Tokens(settings.data_dir).all() if token.role == "calls-only"]:
        yield passed(check, f"for calls only: {some(names, _MOST_NAMES)}")
    else:
        yield warned(check, "there is none for calls only", "rater token add kamailio --calls-only")
    for result in _trunk_results(f"{switch.name} trunks", settings, switch):
        yield result
    mend = "Make a call, and see that `rater cdr export` has it."
    yield skipped(f"{switch.name} script", "not checked, as rater does not connect to Kamailio", mend)


def _api_result(check: str, settings: Settings, switch: SwitchSettings) -> Result:
    if not settings.http.listen:
        return Result(check, "fail", "it is off, so Kamailio cannot ask", "Set [http] listen.")
    address = host_port(*settings.http.address)
    if is_local(settings.http.address[0]) and not is_local(switch.host):
        mend = "Put a proxy or a tunnel in front, or set [http] listen to a private address."
        return warned(check, f"{switch.host} cannot reach {address} by itself", mend)
    return passed(check, f"Kamailio asks at {address}")


def _trunk_results(check: str, settings: Settings, switch: SwitchSettings) -> list[Result]:
    trunks = _reachable(switch)
    if not trunks:
        return [Result(check, "fail", "none has an address", _ADD_TRUNK)]
    lost = [each.name for each in switch.trunk if is_plain_name(each.name) and not each.address]
    # A request does not name its switch, so a trunk's cost is found by the trunk's name alone.
    plans = {trunk.name: trunk.cost_plan for trunk in trunks}
    unclear = {
        each.name
        for other in settings.switch
        for each in other.trunk
        if other is not switch and each.cost_plan and plans.get(each.name, each.cost_plan) != each.cost_plan
    }
    unpriced = [trunk.name for trunk in trunks if not trunk.cost_plan]
    results = []
    if lost:
        results.append(Result(check, "fail", f"no address for {some(lost, _MOST_NAMES)}", _ADD_TRUNK))
    if unclear:
        detail = f"another switch has another cost plan for {some(sorted(unclear), _MOST_NAMES)}"
        results.append(Result(check, "fail", detail, "Give each trunk a name of its own."))
    if unpriced:
        effect = "numbers are sent as dialled" if len(unpriced) == len(trunks) else "it is no route"
        detail = f"no cost plan for {some(unpriced, _MOST_NAMES)}, so {effect}"
        results.append(warned(check, detail, "Set `cost_plan` for least-cost routes and margins."))
    return results or [passed(check, some(list(plans), _MOST_NAMES))]


def _reachable(switch: SwitchSettings) -> list[TrunkSettings]:
    return sorted((trunk for trunk in switch.trunk if trunk.address), key=lambda trunk: trunk.priority)
