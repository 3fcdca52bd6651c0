"""The handlers of /api/v1, a module for each topic."""

from rater.web.api import accounts, calls, invoices, payments, prices, records, usage

ROUTES = [
    route
    for topic in (prices, accounts, payments, usage, calls, records, invoices)
    for route in topic.routes.table
]
