"""Double talk with two loudspeakers, cancelled as two paths and mixed down.

    python -m experiments.evaluate --config configs/stereo.py --config.synthetic.rooms=ROOMS

Each loudspeaker gets one of the responses in ROOMS. docs/evaluation.md has the results.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import table1


def get_config() -> ConfigDict:
    config = table1.get_config()
    config.synthetic.update(subsets=("Stereo", "Stereo-correlated"), scenes=30, room_samples=4096)
    config.rows = tuple(
        row
        for name in ("Default", "Realtime")
        for row in (f"{name}={name.lower()}", f"{name}, mixed down=mixed:{name.lower()}")
    )
    return config
