import gzip

from rater.web.reading import MAX_BODY_BYTES

NEW = {"name": "new", "plan": "allbest/per-minute"}
RECORD = {"account": "acme", "start": "2026-03-17T12:00:00Z", "number": "0612345678", "quantity": 60}
TOP_UPS = "accounts/acme/topups"
QUOTE = "quote?plan=allbest/per-minute&number=0612345678"


def second(**wrong):
    return {"records": [RECORD, RECORD | wrong]}


WRONG = [
    ("POST", "accounts", {"plan": "allbest/per-minute"}, "name"),
    ("POST", "accounts", NEW | {"name": ""}, "name"),
    ("POST", "accounts", NEW | {"name": "a\nb"}, "name"),
    ("POST", "accounts", NEW | {"plan": "allbest/per-minut"}, "plan"),
    ("POST", "accounts", NEW | {"plan": "a\0.toml"}, "plan"),
    ("POST", "accounts", NEW | {"plan": "a" * 9000 + ".toml"}, "plan"),
    ("POST", "accounts", NEW | {"prepaid": "yes"}, "prepaid"),
    ("POST", "accounts", NEW | {"credit_limt": "5"}, "credit_limt"),
    ("POST", "accounts", NEW | {"start": "17-03-2026"}, "start"),
    ("POST", "accounts", [], "body"),
    ("PATCH", "accounts/acme", {"email": "a@example.com", "credit_limit": "-1"}, "credit_limit"),
    ("PATCH", "accounts/acme", {"max_calls": 10**30}, "max_calls"),
    ("PATCH", "accounts/acme", {"bars": ["internatonal"]}, "bars"),
    ("PATCH", "accounts/acme", {"caps": [{"amount": "5", "period": "year"}]}, "caps[0].period"),
    ("PATCH", "accounts/acme", {"caps": [{}]}, "caps[0].amount"),
    ("POST", "accounts/acme/lines", {"name": "1001", "numbers": ["12"]}, "numbers"),
    ("POST", "accounts/acme/addons", {"addon": "nothing"}, "addon"),
    ("POST", TOP_UPS, {"amount": "5.00"}, "reference"),
    ("POST", TOP_UPS, {"amount": "5.00", "reference": " "}, "reference"),
    *(
        ("POST", TOP_UPS, {"amount": amount, "reference": "r"}, "amount")
        for amount in (5.1, 5, None, "0", "-5", "NaN", "1e3", "1,000", "0.0000000001", "9" * 20)
    ),
    ("POST", "usage", {"records": []}, "records"),
    ("POST", "usage", {"records": [RECORD] * 201}, "records"),
    ("POST", "usage", second(quantity=-1), "records[1].quantity"),
    ("POST", "usage", second(quantity=10**12), "records[1].quantity"),
    ("POST", "usage", second(start="2026-03-17T12:00:00"), "records[1].start"),
    ("POST", "usage", second(start="2199-01-01T00:00:00Z"), "records[1].start"),
    ("POST", "usage", second(service="fax"), "records[1].service"),
    ("POST", "usage", second(number=""), "records[1].number"),
    ("POST", "usage", second(roaming="Germany"), "records[1].roaming"),
    ("POST", "calls/authorise", {"id": "", "number": "112"}, "id"),
    ("POST", "calls/end", {"id": "a", "number": "0612345678", "account": "acme", "seconds": 5}, "answer"),
    ("POST", "accounts/acme/invoices/2026-13/close", {}, "month"),
    ("GET", QUOTE, None, "quantity"),
    ("GET", f"{QUOTE}&quantity=1.5", None, "quantity"),
    ("GET", f"{QUOTE}&quantity=1&at=noon", None, "at"),
    ("GET", f"{QUOTE}&quantity=1&addon=x", None, "addon"),
    ("GET", "cdrs?limit=501", None, "limit"),
    ("GET", "cdrs?limit=0", None, "limit"),
    ("GET", "cdrs?acount=acme", None, "acount"),
    ("GET", "cdrs?account=a&account=b", None, "account"),
    ("GET", "cdrs?cursor=x", None, "cursor"),
    ("GET", "cdrs?from=0001-01-01", None, "from"),
    ("GET", "cdrs?number=%00", None, "number"),
    ("GET", "accounts/a%00", None, "account"),
    ("GET", "revenue?zone=Europe", None, "zone"),
    ("GET", "revenue?zone=../x", None, "zone"),
    ("GET", "accounts/acme/invoices/2026-03?format=doc", None, "format"),
]


async def everything(api):
    await api.runtime.exporter.drain()
    return [await api.get(path) for path in ("accounts", "accounts/acme", "cdrs", "calls")]


async def test_bad_input_names_its_field_and_changes_nothing(api):
    await api.add_account(credit="10.00")
    before = await everything(api)
    for method, path, body, field in WRONG:
        reply = await api(method, path, body)
        assert reply.fault == (400, field), (path, body)
        assert reply.body["error"].startswith(f"{field}: ")
    assert await everything(api) == before


async def test_a_body_that_is_not_json_is_refused(api):
    for data in (
        b"name=new",
        b'{"name": "\xff"}',
        b'{"name": "\\ud800"}',
        b"[" * 100_000,
    ):
        assert (await api("POST", "accounts", data=data)).fault == (400, "body"), data[:20]


async def test_a_body_is_bounded_also_when_chunked_or_compressed(api):
    large = b" " * (MAX_BODY_BYTES + 1)

    async def chunks():
        yield large

    packed = {"data": gzip.compress(large), "headers": {"Content-Encoding": "gzip"}}
    for how in ({"data": large}, {"data": chunks()}, packed):
        assert (await api("POST", "accounts", **how)).fault == (413, "body")


async def test_what_does_not_exist_is_a_404_in_json(api):
    for path in ("accounts/x", "accounts/x/journal", "accounts/x/invoices/2026-03", "cdrs/x", "nothing"):
        reply = await api("GET", path)
        assert (reply.status, reply.body["code"]) == (404, "not-found")
    reply = await api("PUT", "accounts")
    assert (reply.status, reply.headers["Allow"]) == (405, "GET, HEAD, POST")
