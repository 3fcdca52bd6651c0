from tests.support.archives import archive, records_settings  # noqa: F401
from tests.support.postgres import postgres  # noqa: F401
