"""Checks a tariff's fees, bundles, add-ons and caps, and makes its `Terms`."""

import re

from msgspec.structs import replace

from rater.errors import FieldError, RaterError
from rater.readers.tomlfile import suggest
from rater.tariff import rules
from rater.tariff.fee_versions import fee_changes_us, settings_at
from rater.tariff.language import AddonSpec, BundleSpec, CapSpec, FeeSpec, TariffSpec, listed
from rater.tariff.numbering import KINDS
from rater.tariff.price_list import PriceList
from rater.tariff.rule_build import checked_tag, service_increment
from rater.tariff.rules import Rule
from rater.tariff.tax_names import usual_tax_name
from rater.tariff.terms import SIZE_KEYS, Addon, Bundle, Cap, Discount, FairUse, Fee, Terms
from rater.tariff.values import located, nanos
from rater.tariff.wording import moment_text

AUTOMATIC_TAGS = frozenset(
    {"call", "sms", "mms", "data", "roaming", "on-net", "own-network", "premium", "emergency", rules.INCOMING}
)
DEFAULT_VARIANT = "default"


def all_tags(all_rules: list[Rule]) -> frozenset[str]:
    return AUTOMATIC_TAGS.union(*(rule.tags for rule in all_rules))


def build_terms(prices: PriceList) -> Terms:
    """Call it when the price list's lines have been read, as bundles name their tags."""
    tags = all_tags(prices.rules)
    books = {rule.book for rule in prices.rules}
    country = prices.destinations.region
    first = _terms(prices.settings, tags, books, country)
    versions = []
    for from_us in fee_changes_us(prices.sources, prices.zone):
        with located(f"the version of {moment_text(from_us, prices.zone)}"):
            terms = _terms(settings_at(prices.sources, prices.zone, from_us), tags, books, country)
            for name, addon in terms.addons.items():
                if addon.one_off != first.addons[name].one_off:
                    raise RaterError(
                        f"addon.{name} cannot change between being bought once and having a monthly or "
                        "yearly fee. Make it a new add-on."
                    )
        versions.append((from_us, terms))
    return replace(first, versions=tuple(versions))


def _terms(settings: TariffSpec, tags: frozenset[str], books: set[str], country: str) -> Terms:
    bundles, addons, caps = [], {}, []
    for name, bundle in settings.bundle.items():
        with located(f"bundle.{name}"):
            bundles.append(_bundle(name, bundle, tags))
    for name, addon in settings.addon.items():
        with located(f"addon.{name}"):
            addons[name] = _addon(name, addon, settings, tags, has_rates=rules.ADDON_BOOK + name in books)
    for name, cap in settings.cap.items():
        with located(f"cap.{name}"):
            caps.append(_cap(cap, tags))
    for name in settings.number_fee:
        if name not in (DEFAULT_VARIANT, *KINDS) and not re.fullmatch(r"\+[0-9]{1,15}", name):
            raise FieldError(
                "number_fee",
                f'{name[:40]!r} must be {DEFAULT_VARIANT}, a kind of number, or a prefix like "+31800". '
                + suggest(name[:40], KINDS),
            )
    if not settings.vat_percent.is_finite() or not 0 <= settings.vat_percent <= 100:
        raise FieldError("vat_percent", "must be from 0 to 100.")
    if len(settings.tax_name) > 40 or not settings.tax_name.isprintable():
        raise FieldError("tax_name", 'must be a short name, like "GST".')
    line_fees = _fees("line_fee", settings.line_fee, "Subscription")
    if line_fees and "" not in line_fees:
        raise FieldError("line_fee", f"add [line_fee.{DEFAULT_VARIANT}], for lines with no variant.")
    contract = settings.contract
    if contract.minimum_lines and line_fees and line_fees[""].yearly_nanos:
        raise FieldError("minimum_lines", "works with a monthly line fee, and not with a yearly one.")
    return Terms(
        bundles=tuple(bundles),
        addons=addons,
        caps=tuple(caps),
        fair_use=_fair_use(settings),
        before_start_plan=contract.before_start_plan,
        line_fees=line_fees,
        number_fees=_fees("number_fee", settings.number_fee, "Number"),
        minimum_lines=contract.minimum_lines,
        in_advance=contract.in_advance,
        pro_rata=contract.pro_rata,
        minimum_months=contract.minimum_months,
        only_up=contract.only_up,
        tax_name=settings.tax_name.strip() or usual_tax_name(country, settings.currency),
        tax_percent=settings.vat_percent,
    )


def _fees(table: str, specs: dict[str, FeeSpec], label: str) -> dict[str, Fee]:
    fees = {}
    for name, spec in specs.items():
        with located(f"{table}.{name}"):
            fees["" if name == DEFAULT_VARIANT else name] = Fee(
                label=spec.label or label,
                monthly_nanos=nanos(spec.monthly, "monthly"),
                yearly_nanos=nanos(spec.yearly, "yearly"),
                once_nanos=nanos(spec.once, "once"),
            )
    return fees


def compound_tags(terms: Terms) -> list[str]:
    """The tags like `national+on-net` that the terms use."""
    bundles = [*terms.bundles, *(bundle for addon in terms.addons.values() for bundle in addon.bundles)]
    used = {cap.tag for cap in terms.caps}.union(
        *(bundle.covers for bundle in bundles), *(addon.bars for addon in terms.addons.values())
    )
    return sorted(tag for tag in used if "+" in tag)


def _known_tag(text: str, key: str, tags: frozenset[str]) -> str:
    parts = re.split(r"\s*\+\s*", text.strip())
    for part in parts:
        if part not in tags:
            raise FieldError(key, f"no rate has the class or tag {part!r}. {suggest(part, tags)}")
    return "+".join(parts)


def _bundle(name: str, spec: BundleSpec, tags: frozenset[str]) -> Bundle:
    size_key, units = SIZE_KEYS[spec.service]
    given = [key for key in ("minutes", "messages", "mb", "unlimited") if getattr(spec, key)]
    if given not in ([size_key], ["unlimited"]):
        raise RaterError(f"a bundle for {spec.service} needs either {size_key} or unlimited = true.")
    if not spec.covers:
        raise FieldError("covers", "name the classes or tags of the rates that the bundle pays for.")
    if spec.pro_rata and spec.days:
        raise FieldError("pro_rata", "is for a bundle that renews monthly. Leave out either it or days.")
    return Bundle(
        name=checked_tag(name, "name"),
        service=spec.service,
        covers=frozenset(_known_tag(tag, "covers", tags) for tag in listed(spec.covers)),
        size=None if spec.unlimited else getattr(spec, size_key) * units,
        shared=spec.shared,
        days=spec.days,
        rollover_months=spec.rollover_months,
        pro_rata=spec.pro_rata and not spec.unlimited,
        increment=service_increment(spec.service, spec.increment) if spec.increment else None,
        order=spec.order,
        when_empty=spec.when_empty,
    )


def _addon(name: str, spec: AddonSpec, settings: TariffSpec, tags: frozenset[str], has_rates: bool) -> Addon:
    if spec.bundle and name in settings.bundle:
        raise RaterError("a bundle of the plan has the same name. Rename one of them.")
    others = {*settings.addon, *(addon.group for addon in settings.addon.values() if addon.group)}
    for needed in listed(spec.requires):
        if needed not in others:
            raise FieldError("requires", f"there is no add-on or group {needed!r}. {suggest(needed, others)}")
    for variant in spec.variant_monthly.keys() - settings.line_fee.keys():
        raise FieldError("variant_monthly", f"there is no [line_fee.{variant}]. Add it, or mend the name.")
    if spec.discounts and (not spec.bundle or spec.bundle.unlimited):
        raise FieldError("discounts", "go by the size of the add-on's bundle. Give it one.")
    if not all(step.percent.is_finite() and 0 <= step.percent <= 100 for step in spec.discounts):
        raise FieldError("discounts", "each percent must be from 0 to 100.")
    units = SIZE_KEYS[spec.bundle.service][1] if spec.bundle else 1
    steps = sorted(spec.discounts, key=lambda step: step.from_mean)
    return Addon(
        name=checked_tag(name, "name"),
        label=spec.label or name,
        monthly_nanos=nanos(spec.monthly, "monthly"),
        yearly_nanos=nanos(spec.yearly, "yearly"),
        once_nanos=nanos(spec.once, "once"),
        bundles=(_bundle(name, spec.bundle, tags),) if spec.bundle else (),
        group=spec.group,
        requires=tuple(listed(spec.requires)),
        max_units=None if spec.max_units == "any" else spec.max_units,
        max_per_month=spec.max_per_month,
        variant_monthly_nanos={
            key: nanos(fee, "variant_monthly") for key, fee in spec.variant_monthly.items()
        },
        discounts=tuple(Discount(from_mean=step.from_mean * units, percent=step.percent) for step in steps),
        per_account=spec.per_account,
        tied_to_contract=spec.tied_to_contract,
        notice_months=spec.notice_months,
        bars=tuple(_known_tag(tag, "bars", tags | {"all"}) for tag in listed(spec.bars)),
        has_rates=has_rates,
    )


def _cap(spec: CapSpec, tags: frozenset[str]) -> Cap:
    if spec.amount is None:
        raise FieldError("amount", "is missing. Add it.")
    tag = _known_tag(spec.tag, "tag", tags) if spec.tag else ""
    return Cap(amount_nanos=nanos(spec.amount, "amount"), period=spec.period, tag=tag, per_line=spec.per_line)


def _fair_use(settings: TariffSpec) -> FairUse | None:
    spec = settings.fair_use
    if spec is None:
        return None
    if spec.bundle not in settings.bundle or not spec.back_bill_plan:
        raise FieldError("fair_use", "give back_bill_plan, and as bundle the name of a [bundle.NAME].")
    return FairUse(
        bundle=spec.bundle, times_mean=spec.times_mean, months=spec.months, back_bill_plan=spec.back_bill_plan
    )
