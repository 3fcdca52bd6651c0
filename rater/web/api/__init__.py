"""The handlers of /api/v1, a module for each topic."""

from rater.web.api import accounts, calls, history, invoices, margins, payments, prices, records, usage

ROUTES = [
    route
    for topic in (prices, accounts, payments, usage, calls, records, invoices, margins, history)
    for route in topic.routes.table
]
