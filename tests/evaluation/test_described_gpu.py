"""XLA's GPU compiler takes the train step, a stack and `apply`: `make cuda`."""

import importlib.util

import pytest

from nkf_jax.evaluation.benchmark import described_gpu
from nkf_jax.training.recipes import as_config

HAS_PLUGIN = importlib.util.find_spec("jax_cuda13_plugin")
pytestmark = [pytest.mark.platform, pytest.mark.skipif(not HAS_PLUGIN, reason="run make cuda")]


@pytest.mark.parametrize(("name", "trials"), [("paper", 64), ("default", 8)])
def test_a_stack_has_hardly_more_kernels_than_one_trial(name, trials):
    one, stack = (described_gpu.training(as_config(name), count) for count in (1, trials))
    print(one, stack)
    assert 20 < stack.kernels <= 1.1 * one.kernels
    assert one.megabytes < stack.megabytes < 8000


def test_apply_counts_the_kernels_inside_its_branches():
    # Nearly all of `default`'s frame is under one condition. Outside it are about 40 kernels.
    assert described_gpu.applying("default").kernels > described_gpu.applying("paper").kernels > 10
