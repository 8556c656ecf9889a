import pytest

from tests.laws.inputs import PADDING, padded
from tests.laws.kinds import KINDS


@pytest.fixture(scope="module", params=KINDS, ids=lambda kind: kind.name)
def kind(request):
    return request.param


@pytest.fixture(scope="module", params=[0, PADDING], ids=["scanned", "probed"])
def index(request, kind):
    """An index with nothing in it that could match. Tests leave it as they found it."""
    with padded(kind.index(workers=1), request.param) as index:
        yield index
