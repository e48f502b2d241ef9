"""python -m nkf_jax"""

import sys

from nkf_jax.cli.parser import main

if __name__ == "__main__":
    sys.exit(main())
