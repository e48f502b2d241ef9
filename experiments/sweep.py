"""python -m experiments.sweep --config configs/sweeps/NAME.py [--workdir DIR] [--index N]"""

import sys

from nkf_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
