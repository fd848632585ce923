import pytest

from tests.invariance.models import FAULTS, Sometimes


@pytest.fixture(autouse=True)
def _known_faults(request):
    """Expect the failures that the table of models declares."""
    row = getattr(getattr(request.node, "callspec", None), "params", {}).get("row")
    for part, reason in {**FAULTS, **row.faults}.items() if row else ():
        if reason and part in request.node.name:
            strict = not isinstance(reason, Sometimes)
            request.applymarker(pytest.mark.xfail(reason=reason, strict=strict))
