from nkf_jax.dsp.xla import known


def test_an_option_that_xla_has_dropped_is_left_out_and_the_others_stay():
    level = {"xla_backend_optimization_level": 0}
    assert known(level | {"xla_cpu_gone_for_good": False}) == level
