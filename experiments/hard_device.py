"""python -m experiments.hard_device --config configs/hard_device.py [--workdir DIR]"""

from experiments.launch import launch
from nkf_jax.evaluation.hard_device import write_recordings

if __name__ == "__main__":
    launch(write_recordings)
