from tests.support.tariffs import tariff_of, write_plan  # noqa: F401
