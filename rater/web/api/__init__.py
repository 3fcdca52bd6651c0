"""The handlers of /api/v1, a module for each topic."""

from rater.web.api import accounts, calls, invoices, margins, payments, prices, records, usage

ROUTES = [
    route
    for topic in (prices, accounts, payments, usage, calls, records, invoices, margins)
    for route in topic.routes.table
]
