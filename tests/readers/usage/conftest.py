import pytest

from tests.support.file_commands import invoke

# 0.60 a minute by the second: a call costs its length in cents.
PLAN = """
currency = "EUR"
country = "NL"
places = 2
increment = "1/1"

[[rate]]
name = "Home"
to = "+31"
per_minute = "0.60"

[[rate]]
name = "Germany, 100%"
to = "+49"
per_minute = "1.20"

[[rate]]
name = "Text"
to = "+31"
service = "sms"
per_message = "0.10"
"""


@pytest.fixture(scope="session")
def plan(tmp_path_factory):
    path = tmp_path_factory.mktemp("plan") / "plan.toml"
    path.write_text(PLAN)
    return path


@pytest.fixture
def write(tmp_path):
    def written(content, name="usage.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return written


@pytest.fixture
def rate(write, plan):
    def rated(content, *flags):
        return invoke(
            "rate", write(content) if isinstance(content, str | bytes) else content, "--plan", plan, *flags
        )

    return rated
