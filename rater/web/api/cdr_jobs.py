"""Work on many CDRs at once: exporting them, pricing the unrated ones, and finding losses."""

import heapq
import tempfile
from collections import Counter
from functools import cache, partial
from pathlib import Path
from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from rater.carriers.margin import net_nanos
from rater.offline.rerate import rerate_cdrs
from rater.records.formats import write_cdrs
from rater.records.search import CdrFilter
from rater.runtime.runtime import Runtime
from rater.units.money import format_amount
from rater.web.api.records import CdrSelection, CdrView, cdr_view
from rater.web.files import send_file
from rater.web.routes import Desk, PageSize, Routes

routes = Routes("Records")

_MOST_REASONS = 20


class Rerating(CdrSelection, kw_only=True):
    dry_run: bool = False


class RerateResult(msgspec.Struct):
    rated: int
    amounts: Annotated[dict[str, str], Meta(description="What they are charged, by currency.")]
    left: Annotated[dict[str, int], Meta(description="How many stay unrated, by the reason.")]


class LossesQuery(CdrSelection, kw_only=True):
    limit: PageSize = 50


class SoldAtLoss(msgspec.Struct):
    loss: Annotated[str, Meta(description="Net of tax.")]
    cdr: CdrView


class Losses(msgspec.Struct):
    losses: list[SoldAtLoss]
    total: Annotated[int, Meta(description="How many there are in all.")]


@routes("GET", "/exports/cdrs", documents={"text/csv": str})
async def export_cdrs(desk: Desk, query: CdrSelection, request: web.Request) -> web.StreamResponse:
    """Download all CDRs that a search finds, as CSV in order of answer."""
    reply = web.StreamResponse(headers={"Content-Disposition": 'attachment; filename="cdrs.csv"'})
    reply.content_type, reply.charset = "text/csv", "utf-8"
    with tempfile.NamedTemporaryFile(prefix="rater-cdrs-") as file:
        await desk.workers.run(partial(_export, query.wanted(desk), Path(file.name)))
        await send_file(request, reply, file)
    return reply


@routes("POST", "/cdrs/rerate")
async def rerate_unrated(desk: Desk, body: Rerating) -> RerateResult:
    """Price and charge the unrated CDRs that a search finds. A CDR that has a price is never changed."""
    if body.status == "rated":
        return RerateResult(0, {}, {})
    body.status = "unrated"
    return await desk.workers.run(partial(_rerate, body.wanted(desk), body.dry_run))


@routes("GET", "/losses")
async def list_losses(desk: Desk, query: LossesQuery) -> Losses:
    """List the CDRs that were sold below their cost, the largest loss first.

    Those that a bundle paid for are left out, as their revenue is a fee.
    """
    return await desk.workers.run(partial(_losses, query.wanted(desk), query.limit))


async def _export(wanted: CdrFilter, path: Path, runtime: Runtime) -> None:
    await runtime.exporter.drain()
    with path.open("w", encoding="utf-8", newline="") as stream:
        write_cdrs(stream, runtime.archive.cdrs(wanted), "csv")


async def _rerate(wanted: CdrFilter, dry_run: bool, runtime: Runtime) -> RerateResult:
    rated, amounts, left = 0, Counter[str](), Counter[str]()
    async for _, new, problem in rerate_cdrs(runtime, wanted, dry_run):
        if new and new.amount_nanos is not None:
            rated += 1
            amounts[new.currency] += new.amount_nanos
        elif problem:
            left[problem if len(left) < _MOST_REASONS or problem in left else "other reasons"] += 1
    return RerateResult(rated, {code: format_amount(nanos) for code, nanos in amounts.items()}, dict(left))


async def _losses(wanted: CdrFilter, limit: int, runtime: Runtime) -> Losses:
    await runtime.exporter.drain()
    seller, total = cache(runtime.costs.seller), 0
    worst: list[tuple[int, int, CdrView]] = []
    for cdr in runtime.archive.cdrs(wanted):
        if cdr.cost and not cdr.bundles and (nanos := cdr.cost.net_nanos - net_nanos(cdr, seller)) > 0:
            total += 1
            if len(worst) < limit or nanos > worst[0][0]:
                (heapq.heappush if len(worst) < limit else heapq.heapreplace)(
                    worst, (nanos, total, cdr_view(cdr))
                )
    return Losses(
        [SoldAtLoss(format_amount(nanos), cdr) for nanos, _, cdr in sorted(worst, reverse=True)], total
    )
