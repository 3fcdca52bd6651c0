import asyncio
import json
import re
import subprocess
import sys

import pytest
from openapi_spec_validator import validate

from rater.web.api import ROUTES
from tests.support.programs import ROOT

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
# Real names take the made-up requests past the first look-up.
KNOWN_NAMES = """
[parameters]
"path.account" = "acme"
"path.line" = "anna"
"path.month" = "2026-03"
"""


async def test_the_description_is_valid_openapi(api):
    description = await api.get("openapi.json")
    validate(description)
    assert sum(map(len, description["paths"].values())) == len(ROUTES)


def test_the_manual_lists_every_route_and_no_other():
    listed = re.findall(r"`(GET|POST|PATCH|DELETE) (/[\w/{}-]+)`", (ROOT / "docs" / "api.md").read_text())
    assert set(listed) == {(route.method, route.path) for route in ROUTES}


@pytest.mark.timeout(600)
async def test_made_up_requests_get_described_replies_and_never_a_500(api, tmp_path):
    await api.add_account(plan="telfort/opmaat", credit="10.00")
    await api.post("accounts/acme/lines", name="anna")
    await api.use({"line": "anna"}, {"account": "nobody"})
    (tmp_path / "openapi.json").write_text(json.dumps(await api.get("openapi.json")))
    (tmp_path / "schemathesis.toml").write_text(KNOWN_NAMES)
    command = [
        sys.executable, "-m", "schemathesis.cli", "run", "openapi.json", "--url", api.url,
        "--header", f"Authorization: Bearer {api.token}", "--checks", CHECKS, "--phases", "fuzzing",
        "--max-examples", "5", "--seed", "1", "--suppress-health-check", "all", "--request-timeout", "120",
    ]  # fmt: skip
    done = await asyncio.to_thread(subprocess.run, command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"Tested: {len(ROUTES)}" in done.stdout
