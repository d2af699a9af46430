import pytest

from admission_envs import read_requests


@pytest.fixture
def requests_in(tmp_path):
    def reading(content, **options):
        content = "\n".join([*content, ""]) if isinstance(content, list) else content
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_requests(tmp_path / "log", **options)

    return reading
