"""A CDR's prices in words, from the revision of the tariff that priced it."""

from rater.errors import RaterError
from rater.pricing.usage import Usage
from rater.rating.cdr import Cdr
from rater.rating.quote import quote_usage
from rater.runtime.runtime import Runtime


async def prices_in_words(runtime: Runtime, cdr: Cdr) -> tuple[str, str]:
    """The rule's price and the service's. Both are empty if that revision was never published."""
    if cdr.amount_nanos is None:
        return "", ""
    usage = Usage(
        cdr.answer_us, cdr.dialled or cdr.number, cdr.quantity, cdr.service, cdr.direction, cdr.caller,
        cdr.roaming, cdr.on_net,
    )  # fmt: skip
    try:
        account = await runtime.ledger.do(cdr.account, lambda wallet: wallet.existing())
        line = account.lines.get(cdr.line)
        held = [*account.addons, *(line.addons if line else ())]
        addons = frozenset(each.addon for each in held if each.active(cdr.answer_us))
        tariff = await runtime.published.tariff_of(cdr.plan, cdr.tariff_version)
        again = quote_usage(tariff, usage, addons.intersection(tariff.terms.addons))
    except RaterError:
        return "", ""
    same = all(getattr(again, name) == getattr(cdr, name) for name in ("rule", "prefix", "band"))
    return (again.price, again.service_price) if same else ("", "")
