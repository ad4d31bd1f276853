import pytest

from flowsheet import read_record


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as if they were a file."""

    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_record(path, **options)

    return read
