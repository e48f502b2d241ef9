"""python -m experiments.adapt --config configs/adapt.py --config.data.recorded.folder=DIR"""

from pathlib import Path

from ml_collections import ConfigDict

from experiments.launch import launch
from nkf_jax.errors import InputError
from nkf_jax.exports.formats import Wanted, export
from nkf_jax.files.samples import check_rate
from nkf_jax.training.phases import train


def adapt(config: ConfigDict, workdir: Path, sample_rate: int) -> None:
    if not config.data.recorded.folder:
        raise InputError("--config.data.recorded.folder is required: the device's recordings")
    rate = check_rate(sample_rate, "--sample_rate")
    train(config, workdir)
    export("c", workdir / "c", Wanted([str(workdir)], [rate]))
    print(f"weights: {workdir / 'weights.npz'}\nC: {workdir / 'c'}")


if __name__ == "__main__":
    launch(adapt, sample_rate=16000)
