"""Files that are sent to the API."""

import io

from rater.web.files import MAX_UPLOAD_BYTES

DECK = "Prefix,Destination,Rate\n31,Netherlands,0.01\n316,Netherlands mobile,0.03\n"


async def test_a_trial_of_a_deck_or_an_update_leaves_the_files_and_prices_alone(api, tmp_path):
    def files():
        return {path: path.read_bytes() for path in (tmp_path / "tariffs").rglob("*")}

    async def minute():
        return (await api.get("quote", plan="own.toml", number="+31612345678", quantity=60))["amount"]

    refusal = await api("POST", "tariffs/import", data=DECK, name="own", file_name="march.csv")
    assert refusal.body["error"].startswith("march.csv does not name one currency")
    new = {"data": DECK, "name": "own", "currency": "EUR"}
    await api.ok("POST", "tariffs/import", dry_run="true", **new)
    assert not files()
    await api.ok("POST", "tariffs/import", **new)
    assert (await api("POST", "tariffs/import", **new)).status == 409
    before = files()
    update = {"data": DECK.replace("0.03", "0.04"), "plan": "own.toml", "valid_from": "2026-02-01"}
    assert (await api.ok("POST", "tariffs/update", dry_run="true", **update))["total_changes"] == 1
    assert (files(), await minute()) == (before, "0.0300")
    await api.ok("POST", "tariffs/update", **update)
    assert await minute() == "0.0400"

    first = (await api.get("tariffs/revisions", plan="own.toml"))["revisions"][-1]["revision"]
    await api.post("tariffs/rollback", plan="own.toml", revision=first)
    assert await minute() == "0.0300"
    # The file still has the price that was rolled back, so any update must show that it returns.
    assert (await api.ok("POST", "tariffs/update", dry_run="true", **update))["total_changes"] == 1
    assert (await api.post("tariffs/publish", plan="own.toml"))["total_changes"] == 1
    assert await minute() == "0.0400"


async def test_an_upload_is_bounded_and_reaches_no_other_file(api, tmp_path):
    large = io.BytesIO(bytes(MAX_UPLOAD_BYTES + 1))
    assert (await api("POST", "imports/accounts", data=large)).status == 413
    assert (await api("POST", "imports/accounts", data=b"")).fault == (400, "body")
    assert (await api("POST", "tariffs/import", data=DECK, name="../own")).fault == (400, "name")
    assert (await api("POST", "tariffs/update", data=DECK, plan="allbest/per-minute")).fault == (400, "plan")
    (outside := tmp_path / "outside.toml").write_text('currency = "EUR"\n')
    sheet = f"account,plan\nacme,allbest/per-minute\nother,{outside}\n"
    reply = await api.ok("POST", "imports/accounts", data=sheet, file_name="../../book.csv")
    assert "line 3" in reply["problems"][0]
    assert "is not built in" in reply["problems"][0]
    assert not (await api.get("accounts"))["accounts"]


async def test_messages_call_an_upload_by_its_name_and_its_encoding_can_be_given(api):
    sheet = "account,plan,legal name\nacme,allbest/per-minute,Caf\xe9\n".encode("cp1252")
    guessed = await api.ok("POST", "imports/accounts", data=sheet, file_name="new.csv", dry_run="true")
    assert guessed["notes"][0].startswith("new.csv is not all UTF-8")
    deck = DECK.replace("mobile", "m\xf3vil").encode("cp1252")
    how = {"name": "own", "currency": "EUR", "file_name": "deck.csv", "dry_run": "true"}
    notes = (await api.ok("POST", "tariffs/import", data=deck, **how))["notes"]
    assert any(note.startswith("deck.csv is not all UTF-8") for note in notes)
    assert (await api("POST", "imports/accounts", data=sheet, encoding="klingon")).status == 422
    assert (await api.ok("POST", "imports/accounts", data=sheet, encoding="cp1251"))["notes"] == []
    assert (await api.get("accounts/acme"))["legal_name"] == "Cafй"
