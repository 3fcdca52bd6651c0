"""What an account can choose from, on the plan that it has today."""

import msgspec

from rater.accounts.accounts import current_tariff
from rater.accounts.fields import ALL_OUTGOING
from rater.runtime.runtime import Runtime


class AddonOffer(msgspec.Struct):
    addon: str
    label: str
    per_account: bool


class Offer(msgspec.Struct):
    addons: list[AddonOffer]
    variants: list[str]  # of a line
    tags: list[str]  # what a cap can count
    bars: list[str]


async def offer_for(runtime: Runtime, name: str) -> Offer:
    tariff = await current_tariff(runtime, name)
    addons = [AddonOffer(each.name, each.label, each.per_account) for each in tariff.terms.addons.values()]
    tags = sorted(tariff.tags)
    return Offer(addons, sorted(filter(None, tariff.terms.line_fees)), tags, [ALL_OUTGOING, *tags])
