"""python -m experiments.evaluate --config configs/table1.py [--workdir DIR]"""

import sys

from nkf_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
