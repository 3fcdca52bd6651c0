"""Page one of an invoice, as the terminal, the HTML, the PDF and the EN 16931 data all show it."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from datetime import date
from fractions import Fraction
from typing import NamedTuple

from babel import Locale

from rater.billing.invoice import Invoice, Item, TaxLine
from rater.billing.months import Month
from rater.billing.numbers import NUMBER
from rater.units.money import NANOS, format_amount

USAGE_KINDS = ("usage", "late-usage", "correction")
_MOST_NAMED = 12


class Row(NamedTuple):
    """Like fees, or one class of usage."""

    kind: str
    description: str
    detail: str  # the lines or numbers, or the minutes and bundles
    first_day: date | None
    last_day: date | None
    month: str
    units: int
    amount_nanos: int
    price_nanos: int | None = None  # of each unit, where they cost the same

    @property
    def period(self) -> str:
        if not (self.first_day and self.last_day):
            return self.month
        if self.first_day == self.last_day:
            return str(self.last_day)
        month = Month(self.first_day.year, self.first_day.month)
        if (self.first_day, self.last_day) == (month.first_day, month.first_day.replace(day=month.days)):
            return str(month)
        within = self.last_day.replace(day=1) == month.first_day
        return f"{self.first_day} to {f'{self.last_day.day:02}' if within else self.last_day}"


class Total(NamedTuple):
    label: str
    amount: str
    is_sum: bool = False


def is_of_release_1(invoice: Invoice) -> bool:
    return bool(invoice.number) and invoice.taken is None


def taxes_of(invoice: Invoice) -> list[TaxLine]:
    if invoice.taxes or invoice.tax_status:
        return invoice.taxes
    return [TaxLine("VAT", invoice.vat_percent, invoice.totals.vat_nanos)]


def tax_note(invoice: Invoice) -> str:
    issuer = invoice.issuer
    return {"exempt": issuer.exempt_note, "reverse-charge": issuer.reverse_charge_note, "": ""}[
        invoice.tax_status
    ]


def apportion(shares: Sequence[Fraction | int], sum_nanos: int, places: int) -> list[int]:
    """Round each share to whole cents so that they make the sum. The largest remainders go up."""
    unit: int = NANOS // 10**places
    cents = [share // unit for share in shares]
    short = sum_nanos // unit - sum(cents)
    order = sorted((n for n, share in enumerate(shares) if share), key=lambda n: -(shares[n] % unit))
    for turn in range(abs(short) if order else 0):
        cents[order[(turn if short > 0 else -1 - turn) % len(order)]] += 1 if short > 0 else -1
    return [each * unit for each in cents]


def grouped_rows(invoice: Invoice) -> list[Row]:
    """In the currency's own decimals. They add up to the sum on which the tax was worked out."""
    groups: dict[object, list[Item]] = defaultdict(list)
    for n, item in enumerate(invoice.items):
        if item.kind in USAGE_KINDS:
            groups[item.kind, item.description].append(item)
        elif not item.key:
            groups[n].append(item)
        elif item.is_shown:
            price = Fraction(item.amount_nanos, item.units or 1)
            groups[item.kind, _label(item), item.month, item.first_day, item.last_day, price].append(item)
    exact = [sum(item.amount_nanos for item in items) for items in groups.values()]
    amounts = apportion(exact, sum(exact) + invoice.totals.rounding_nanos, invoice.places)
    return [_row(items, nanos, invoice.places) for items, nanos in zip(groups.values(), amounts, strict=True)]


def _number(item: Item) -> str:
    return item.addon.removeprefix(NUMBER) if item.addon.startswith(NUMBER) else ""


def _label(item: Item) -> str:
    return item.description.replace(f" {_number(item)}", "") if _number(item) else item.description


def _row(items: list[Item], nanos: int, places: int) -> Row:
    first, units = items[0], sum(item.units for item in items)
    row = Row(first.kind, _label(first), "", first.first_day, first.last_day, first.month, units, nanos)
    if first.kind in USAGE_KINDS:
        return row._replace(detail=_use(items))
    has_price = first.key and first.kind != "discount" and units and not nanos % (units * NANOS // 10**places)
    names = _some(_number(item) or item.line for item in items)
    return row._replace(detail=names, price_nanos=nanos // units if has_price else None)


def _some(names: Iterable[str]) -> str:
    distinct = [*dict.fromkeys(filter(None, names))]
    more = len(distinct) - _MOST_NAMED
    return ", ".join(distinct[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def _use(items: list[Item]) -> str:
    service = items[0].service
    if not service:
        return ""
    bundles: Counter[str] = Counter()
    for item in items:
        bundles.update(dict(item.bundles))
    used = _measure(service, sum(item.used for item in items))
    return "; ".join([used, *(f"{_measure(service, n)} from {name}" for name, n in sorted(bundles.items()))])


def _measure(service: str, quantity: int) -> str:
    if service == "call":
        minutes, seconds = divmod(quantity, 60)
        return f"{minutes:,} min" + (f" {seconds} s" if seconds else "")
    if service == "data":
        return f"{-(-quantity // 2**20):,} MB"
    return f"{quantity:,} {service.upper()}"


def _rows_as_closed(invoice: Invoice) -> list[Row]:
    """Release 1 printed each item, and the rounding."""
    rows = [
        Row(it.kind, it.description, it.line, it.first_day, it.last_day, it.month, it.units, it.amount_nanos)
        for it in invoice.items
        if it.is_shown
    ]
    rounding = invoice.totals.rounding_nanos
    return rows + [Row("rounding", "Rounding", "", None, None, "", 1, rounding)] * bool(rounding)


class Summary:
    def __init__(self, invoice: Invoice) -> None:
        self.invoice = invoice
        self.rows = _rows_as_closed(invoice) if is_of_release_1(invoice) else grouped_rows(invoice)
        self.title = "Credit note" if invoice.credits else "Invoice" if invoice.number else "Draft invoice"
        self.month_name = Month.parse(invoice.month).first_day.strftime("%B %Y")
        self.customer_name = invoice.legal_name or invoice.account
        self._sum_nanos = sum(row.amount_nanos for row in self.rows)
        # Gross prices, for a customer who does not pay the tax that is in them.
        self._is_other_tax = invoice.prices_include_vat and self._sum_nanos != invoice.totals.total_nanos
        names = [tax.name for tax in taxes_of(invoice)]
        tax = names[0] if len(names) == 1 and not self._is_other_tax else "tax"
        self.basis = f"{invoice.currency} {'incl.' if invoice.prices_include_vat else 'excl.'} {tax}"
        self._tax_number = "VAT number" if names in ([], ["VAT"]) else "Tax number"

    def amount(self, nanos: int) -> str:
        return format_amount(nanos, self.invoice.places)

    def money(self, nanos: int) -> str:
        return f"{self.invoice.currency} {self.amount(nanos)}"

    def figures(self, row: Row) -> tuple[str, str, str]:
        """The quantity, the price and the amount."""
        counted = row.kind not in ("discount", "rounding", "charge", "credit")
        price = "" if row.price_nanos is None else self.amount(row.price_nanos)
        return str(row.units) if counted else "", price, self.amount(row.amount_nanos)

    @property
    def issuer(self) -> list[str]:
        """The lines under the name."""
        issuer = self.invoice.issuer
        registration = [f"Registered as {issuer.registration}"] * bool(issuer.registration)
        return self._party(issuer.address, issuer.country, issuer.email, issuer.vat_number) + registration

    @property
    def customer(self) -> list[str]:
        invoice = self.invoice
        return self._party(invoice.address, invoice.country, invoice.email, invoice.vat_number)

    def _party(self, address: str, country: str, email: str, vat_number: str) -> list[str]:
        lines = address.splitlines()
        name = Locale("en").territories.get(country, country) if country else ""
        if not (lines and lines[-1].strip().casefold() == name.casefold()):
            lines.append(name)
        return [*filter(None, [*lines, email, vat_number and f"{self._tax_number} {vat_number}"])]

    @property
    def facts(self) -> list[tuple[str, str]]:
        invoice = self.invoice
        facts = {
            "Number": invoice.number,
            "Date": str(invoice.issued or ""),
            "Corrects invoice": invoice.credits,
            "Status": "It may still change" if not invoice.number else self._state.capitalize(),
            "Account": invoice.account if invoice.legal_name else "",
            "Plan": invoice.plan,
        }
        return [(name, value) for name, value in facts.items() if value]

    @property
    def _state(self) -> str:
        return "" if self.invoice.credits else self.invoice.state or ""

    @property
    def headline(self) -> list[tuple[str, str]]:
        """What a customer looks for first."""
        invoice, totals = self.invoice, self.invoice.totals
        figures = [("Total", self.money(totals.total_nanos))]
        if invoice.credits:
            return figures
        if totals.due_nanos != totals.total_nanos:
            figures.append(("Still to pay", self.money(totals.due_nanos)))
        return figures + [("Due date", str(invoice.pay_by))] * bool(invoice.pay_by)

    @property
    def totals(self) -> list[Total]:
        invoice, totals = self.invoice, self.invoice.totals
        rows = []
        if self._is_other_tax:
            rows.append(Total("Tax in the prices above", self.amount(totals.net_nanos - self._sum_nanos)))
        rows.append(Total("Net", self.amount(totals.net_nanos)))
        rows += [
            Total(f"{tax.name} {tax.percent}%", self.amount(tax.amount_nanos)) for tax in taxes_of(invoice)
        ]
        rows.append(Total("Total", self.amount(totals.total_nanos), is_sum=True))
        if invoice.credits:
            return rows
        settled = []
        if totals.paid_nanos or invoice.prepaid:
            label = "Already paid from credit" if invoice.prepaid else "Paid"
            settled.append(Total(label, self.amount(totals.paid_nanos)))
        if totals.credited_nanos:
            settled.append(Total("Credited", self.amount(totals.credited_nanos)))
        return (
            rows
            + settled
            + [Total("Still to pay", self.amount(totals.due_nanos), is_sum=True)] * bool(settled)
        )

    @property
    def notes(self) -> list[str]:
        invoice, due_nanos = self.invoice, self.invoice.totals.due_nanos
        notes = [tax_note(invoice)]
        if invoice.credits:
            notes.append(f"This credit note corrects invoice {invoice.credits}.")
        if invoice.unrated:
            records = "1 record" if invoice.unrated == 1 else f"{invoice.unrated} records"
            notes.append(
                f"Not in this total: {records} with no price yet. Usage is billed once it has a price."
            )
        if invoice.number and due_nanos > 0:
            bank = f" to {invoice.issuer.bank_account}" if invoice.issuer.bank_account else ""
            notes.append(
                f"Please pay {self.money(due_nanos)} by {invoice.pay_by}{bank}, quoting {invoice.number}."
            )
        return [*filter(None, notes)]
