import pytest


@pytest.fixture(params=["sqlite", "postgresql"])
def new_catalog(request):
    """Gives a rig's `catalog`, which for SQLite is its default."""
    return (
        request.getfixturevalue("database").new_database
        if request.param == "postgresql"
        else lambda: None
    )
