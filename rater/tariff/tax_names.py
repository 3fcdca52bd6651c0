"""What the tax on telephony is called, for a tariff that does not say."""

_NOT_VAT = {
    **dict.fromkeys(["AU", "CA", "IN", "JE", "MV", "NZ", "PG", "SG"], "GST"),
    **dict.fromkeys(["US", "PR", "PK"], "Sales tax"),
    **dict.fromkeys(["AS", "BM", "BR", "GG", "GI", "GU", "HK", "KW", "KY", "MO", "MP", "QA", "VI"], "Tax"),
    "JP": "Consumption tax",
    "MY": "Service tax",
}


def usual_tax_name(country: str, currency: str) -> str:
    """With no country, the currency tells it: an ISO currency code begins with its country's."""
    return _NOT_VAT.get(country or currency[:2], "VAT")
