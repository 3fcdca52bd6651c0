from urllib.parse import quote

import pytest

from rater.units.times import SECOND_US, format_time, now_us
from tests.support.deployments import on_every_deployment
from tests.support.runtimes import write_plan
from tests.support.waiting import eventually

CALL = {"id": "a84b4c76e66710@pc33", "number": "0612345678", "account": "acme"}


def answered(seconds_ago):
    return format_time(now_us() - seconds_ago * SECOND_US)


async def prepaid_at_ten_cents_a_minute(api, folder, credit):
    (folder / "tariffs").mkdir()
    await api.add_account(plan=write_plan(folder / "tariffs", "0.10"), credit=credit)


async def test_a_live_call_shows_its_cost_and_can_be_hung_up(live, tmp_path):
    api, pbx = live
    await prepaid_at_ten_cents_a_minute(api, tmp_path, "50.00")
    call = pbx.dial("0612345678", "acme")
    pbx.answer(call, ago_us=61 * SECOND_US)

    async def costs():
        return [each["cost"] for each in (await api.get("calls"))["calls"]] == ["0.2000"]

    await eventually(costs)
    assert (await api("POST", f"calls/pbx1:{call.id}/hangup")).status == 202
    (cdr,) = await eventually(lambda: list(api.runtime.archive.cdrs()))
    assert (call.ended_by, cdr.cut, await api.balance()) == ("command", "operator", "49.80")
    assert (await api("POST", f"calls/pbx1:{call.id}/hangup")).status == 404


async def test_only_a_token_holder_learns_why_the_daemon_is_not_ready(live):
    api, pbx = live
    await pbx.stop()

    async def told():
        return str(pbx.port) in "".join((await api.get("status"))["problems"])

    await eventually(told)
    reply = await api("GET", "/readyz", token="")
    assert reply.status == 503
    assert "pbx1" not in reply.body
    assert str(pbx.port) not in reply.body


@on_every_deployment
async def test_another_switch_is_granted_no_more_than_the_credit_and_charged_once(api, tmp_path):
    await prepaid_at_ten_cents_a_minute(api, tmp_path, "0.20")
    first = await api.post("calls/authorise", **CALL)
    assert (first["allowed"], first["granted_seconds"], first["max_seconds"]) == (True, 60, 120)
    answer = answered(55)
    assert (await api.post("calls/renew", **CALL, answer=answer))["granted_seconds"] == 120
    other = await api.post("calls/authorise", **CALL | {"id": "other"})
    assert (other["allowed"], other["reason"]) == (False, "no-credit")
    assert (await api.post("calls/authorise", **CALL | {"id": "help", "number": "112"}))["allowed"]

    call_id = (await api.get("calls"))["calls"][0]["id"]
    assert (await api("POST", f"calls/{quote(call_id, safe='')}/hangup")).status == 202
    assert (await api.post("calls/renew", **CALL, answer=answer))["reason"] == "operator"
    for _ in range(2):
        assert await api.post("calls/end", **CALL, answer=answer, seconds=58) == {"id": call_id}
    assert await api.balance() == "0.10"
    assert (await api("POST", "calls/authorise", CALL)).status == 409


async def test_what_is_kept_of_a_call_expires_and_sooner_once_it_has_ended(api):
    await api.add_account()
    redis, call = api.runtime.store.redis, CALL | {"answer": answered(5)}
    await api.post("calls/authorise", **call)
    (key,) = await redis.keys("*api/calls*")
    assert 600 < await redis.ttl(key) <= 86_400
    for _ in range(2):
        await api.post("calls/end", **call, seconds=5)
    assert 0 < await redis.ttl(key) <= 600


async def test_a_bar_holds_from_the_next_request(api):
    await api.add_account()
    await api.ok("PATCH", "accounts/acme", {"bars": ["national-mobile"]})
    assert (await api.post("calls/authorise", **CALL))["reason"] == "barred"


@pytest.mark.parametrize("form", [int, float, str, "{}.25".format])
async def test_the_answer_may_be_given_in_epoch_seconds(api, tmp_path, form):
    await prepaid_at_ten_cents_a_minute(api, tmp_path, "1.00")
    seconds = now_us() // SECOND_US - 90
    await api.post("calls/end", **CALL, answer=form(seconds), seconds=61)
    await api.runtime.exporter.drain()
    assert [cdr.answer_us // SECOND_US for cdr in api.runtime.archive.cdrs()] == [seconds]
    assert await api.balance() == "0.80"


@pytest.mark.parametrize("answer", [1797829200000, "1797829200000", -5, 42, 1e300])
async def test_milliseconds_and_other_numbers_are_no_time_of_answer(api, answer):
    reply = await api("POST", "calls/end", CALL | {"answer": answer, "seconds": 5})
    assert reply.status in (400, 422)
    assert "seconds since 1970" in str(reply.body)
