"""Our models beside the outputs that the paper's authors published for their own scenes.

    python -m experiments.evaluate --config configs/published.py:FOLDER

FOLDER holds `dt/` and `dt-epc/`, each with `scenes/` and a folder of outputs for each system,
and `real/Meta-AF/`. Add `--config.recordings='("real=BLIND_SET",)'` for the real pairs. About
two minutes; docs/evaluation.md has the results.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import table1


def get_config(folder: str = "data/published") -> ConfigDict:
    config = table1.get_config()
    config.synthetic.scenes = 0
    config.aligned_recordings = tuple(f"{s}={folder}/{s}/scenes" for s in ("dt", "dt-epc"))
    systems = ("PNLMS", "PFDKF", "TFDKF", "Meta-AF")
    published = (f"{s} (published)=outputs:{folder}/{{set}}/{s}" for s in systems)
    config.rows = (*published, *(row for row in config.rows if "=peer:" not in row))
    config.common_scenes_only = True
    return config
