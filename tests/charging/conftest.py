from tests.support.one_call import acme, cent_plan  # noqa: F401
