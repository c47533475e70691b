from tests.pilot.pilot import pilot  # noqa: F401
