import pytest

from rater.billing.invoicing import Invoicing
from rater.billing.settings import InvoiceSettings
from rater.records.settings import RecordsSettings
from tests.support.archives import archive  # noqa: F401
from tests.support.customers import plans
from tests.support.tariffs import write_plan  # noqa: F401


@pytest.fixture
def records_settings():
    return RecordsSettings()


@pytest.fixture
def invoicing(archive):  # noqa: F811
    return Invoicing(archive, plans, InvoiceSettings())
