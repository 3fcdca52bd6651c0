"""From a priced usage to its CDR."""

from rater.errors import NoPriceError
from rater.pricing.match import Match, match, normalise
from rater.pricing.price import price
from rater.pricing.usage import Usage
from rater.rating.cdr import Cdr
from rater.tariff.compiled import Tariff
from rater.tariff.wording import increment_text
from rater.units.times import SECOND_US

MAX_QUANTITY = {"call": 366 * 86_400, "sms": 10**6, "mms": 10**6, "data": 2**50}


def rated_cdr(id: str, usage: Usage, match: Match, amount_nanos: int, billed: int) -> Cdr:
    """The caller sets the account, line, trunk and the like."""
    tariff = match.tariff
    cdr = _usage_cdr(id, usage, match.number, tariff)
    cdr.billed = billed
    cdr.amount_nanos = amount_nanos
    cdr.destination = match.destination
    cdr.destination_class = match.destination_class
    cdr.rule = match.rule_name
    cdr.prefix = match.prefix
    cdr.band = match.band
    cdr.increment = increment_text(match.rule)
    cdr.rounding = tariff.rounding_text
    cdr.tariff_version = tariff.version_at(usage.start_us)
    return cdr


def unrated_cdr(id: str, usage: Usage, reason: str, tariff: Tariff | None = None) -> Cdr:
    cdr = _usage_cdr(
        id, usage, normalise(tariff, usage.number, usage.caller) if tariff else usage.number, tariff
    )
    cdr.reason = reason
    return cdr


def _usage_cdr(id: str, usage: Usage, number: str, tariff: Tariff | None) -> Cdr:
    return Cdr(
        id=id,
        plan=tariff.name if tariff else "",
        currency=tariff.currency if tariff else "",
        places=tariff.places if tariff else 2,
        service=usage.service,
        direction=usage.direction,
        caller=usage.caller,
        number=number,
        dialled=usage.number,
        roaming=usage.roaming,
        on_net=usage.on_net,
        answer_us=usage.start_us,
        end_us=usage.start_us + (usage.quantity * SECOND_US if usage.service == "call" else 0),
        quantity=usage.quantity,
    )


def price_alone(found: Match, quantity: int, addons: frozenset[str] = frozenset()) -> tuple[int, int, str]:
    """The amount, the billed units and the bundle used, with no account: only unlimited bundles count."""
    amount_nanos, billed = price(found, quantity)
    terms, service = found.tariff.terms, found.rule.service
    bundles = terms.bundles
    if addons:
        bundles += tuple(bundle for name in sorted(addons) for bundle in terms.addons[name].bundles)
    for bundle in bundles:
        if billed and bundle.size is None and bundle.service == service and bundle.covers & found.tags:
            return price(found, quantity, billed)[0], billed, bundle.name
    return amount_nanos, billed, ""


def rate_alone(id: str, tariff: Tariff, usage: Usage) -> Cdr:
    try:
        found = match(tariff, usage)
    except NoPriceError as error:
        return unrated_cdr(id, usage, str(error), tariff)
    amount_nanos, billed, bundle = price_alone(found, usage.quantity)
    cdr = rated_cdr(id, usage, found, amount_nanos, billed)
    if bundle:
        cdr.bundles = {f"{bundle}||": billed}
    return cdr
