"""The handlers of /api/v1, a module for each topic."""

from rater.web.api import (
    accounts,
    calls,
    cdr_jobs,
    customer,
    decks,
    history,
    invoices,
    margins,
    months,
    payments,
    prices,
    records,
    tariffs,
    uploads,
    usage,
)

ROUTES = [
    route
    for topic in (
        prices,
        accounts,
        payments,
        usage,
        calls,
        records,
        cdr_jobs,
        invoices,
        months,
        tariffs,
        decks,
        uploads,
        margins,
        history,
        customer,
    )
    for route in topic.routes.table
]
