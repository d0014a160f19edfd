import os

import pytest
import torch
from torch.utils import backend_registration

# With "emulated" or "cuda", only the tests that take a `device` run, and only on that one.
ONLY = os.environ.get("TORCHRDF_DEVICE")
DEVICES = [ONLY] if ONLY else ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
CAN_EMULATE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")

if ONLY == "emulated" and CAN_EMULATE:
    import tests.second_device  # noqa: F401


def pytest_collection_modifyitems(items):
    if ONLY:
        items[:] = [item for item in items if "device" in item.fixturenames]


@pytest.fixture(autouse=True)
def seeded_float64():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=DEVICES)
def device(request):
    if request.param == "emulated" and not CAN_EMULATE:
        pytest.skip(f"torch {torch.__version__} has no backend in Python")
    return torch.empty(0, device=request.param).device


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param
