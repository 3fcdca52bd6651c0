from tests.support.archives import archive, records_settings  # noqa: F401
