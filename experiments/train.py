"""python -m experiments.train --config configs/paper.py [--workdir DIR] [--config.key=value]"""

import sys

from nkf_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
