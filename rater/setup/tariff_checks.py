"""The checks of `rater doctor` on the accounts' plans and the trunks' cost plans. They publish nothing."""

from collections import defaultdict
from collections.abc import AsyncIterator

from rater.errors import NoPriceError, RaterError
from rater.publishing.publisher import MissingFileError
from rater.runtime.runtime import Runtime
from rater.setup.results import Result, passed, warned
from rater.tariff.compiled import Tariff
from rater.units.times import now_us


async def check_tariffs(runtime: Runtime) -> AsyncIterator[Result]:
    runtime.publisher.dry_run = True
    await runtime.directory.sync()
    accounts = runtime.directory.accounts.values()
    if not accounts:
        mend = "Add one with `rater account add` or `rater account import`."
        yield warned("accounts", "there are none, so every call is unrated", mend)
    # Past plans too: invoices and re-rating read them.
    users, emergency = defaultdict[str, set[str]](set), defaultdict[str, list[str]](list)
    for account in accounts:
        for period in account.plans:
            users[period.plan].add(account.name)
    for plan, names in sorted(users.items()):
        of = f"{min(names)}" + (f" and {len(names) - 1:,} more" if len(names) > 1 else "")
        result, tariff = await _check_plan(runtime, "tariff", plan, of)
        yield result
        if tariff is None:
            continue
        if tariff.zone_warning:
            mend = 'Add timezone = "Area/City" to the tariff.'
            yield warned("time zone", f"{plan}: {tariff.zone_warning}", mend)
        crisis = (f"{code} (crisis line)" for code in sorted(tariff.crisis))
        emergency[", ".join([*sorted(tariff.emergency), *crisis]) or "none"].append(plan)
    async for result in _check_cost_plans(runtime):
        yield result
    for numbers, plans in emergency.items():
        yield passed("emergency", f"on {', '.join(plans)}: {numbers}")
    yield passed("emergency", f"with no account: {', '.join(runtime.settings.charging.emergency_numbers)}")


async def _check_cost_plans(runtime: Runtime) -> AsyncIterator[Result]:
    trunks = [trunk for switch in runtime.settings.switch for trunk in switch.trunk]
    currencies = sorted({account.currency for account in runtime.directory.accounts.values()})
    for plan in sorted(runtime.costs.plans):
        of = ", ".join(sorted({trunk.name for trunk in trunks if trunk.cost_plan == plan}))
        result, tariff = await _check_plan(runtime, "cost plan", runtime.published.name_of(plan), of)
        yield result
        if tariff is None:
            continue
        for currency in currencies:
            try:
                runtime.costs.exchange.rate(tariff.currency, currency, now_us())
            except NoPriceError as error:
                yield warned("exchange rate", f"{error}, so costs on {of} are empty", "Add one.")


async def _check_plan(runtime: Runtime, check: str, plan: str, of: str) -> tuple[Result, Tariff | None]:
    """With the tariff that its files give, or else the one in force."""
    publisher, publication = runtime.publisher, runtime.published.in_force.get(plan)
    try:
        tariff = await runtime.tariff(plan)
        await publisher.check_currency(plan, tariff)
    except RaterError as error:
        mend = (
            "Mend the file; `rater tariff check` tests it. "
            f"If it has moved: rater tariff publish FILE --as {plan}"
        )
        return Result(check, "fail", f"the plan of {of} cannot be used: {error}", mend), None
    if publication is None:
        return passed(check, f"{plan}, for {of}"), tariff
    stays = f"revision {publication.revision.short} of {plan} stays in force for {of}"
    try:
        draft = await publisher.own_draft(plan)
        tariff = await publisher.check(plan, draft.copy)
    except MissingFileError as error:
        mend = f"If it has moved: rater tariff publish FILE --as {plan}. `rater tariff export` gives it back."
        return warned(check, f"{stays}, as {error}", mend), tariff
    except RaterError as error:
        mend = "Mend the file; `rater tariff check` tests it."
        return Result(check, "fail", f"{stays}, as its files cannot be used: {error}", mend), tariff
    if draft.copy.revision.digest != publication.revision.digest:
        mend = f"`rater tariff publish {draft.source} --dry-run` shows the difference."
        return warned(check, f"{stays}, and the files here differ from it", mend), tariff
    return passed(check, f"{plan}, revision {publication.revision.short}, for {of}"), tariff
