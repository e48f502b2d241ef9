"""The grids from which the classical filters' defaults were chosen.

    python -m experiments.tune --config configs/tune.py \
        --config.speech=data/LibriSpeech/train-clean-100

About 10 minutes. It prints each filter's best settings. Scenes follow the test protocol, with
the speakers that training sets aside for validation.
"""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    return ConfigDict(
        {
            "speech": "",
            "validation_share": 0.1,
            "rooms": "image",
            "room_samples": 1024,
            "seconds": 8.0,
            "scenes": 6,
            "seed": 1,
            # FST, FST-EPC, DT, DT-EPC. Single talk alone rewards a filter that eats everything.
            "subset_weights": (1.0, 1.0, 4.0, 4.0),
            "filters": ("tfdkf", "pfdkf", "pnlms"),
            "grids": {
                "tfdkf": {
                    "transition": (0.99, 0.995, 0.998, 0.999, 0.9995, 0.9998),
                    "noise_memory": (0.0, 0.3, 0.5, 0.7, 0.85, 0.93),
                    "floor": (0.01, 0.03, 0.1, 0.3, 1.0, 3.0),
                    "initial_variance": (0.1, 0.3, 1.0, 3.0, 10.0),
                    "path_memory": (0.0, 0.9, 0.99),
                },
                "pfdkf": {
                    "transition": (0.99, 0.995, 0.998, 0.999, 0.9995, 0.9998),
                    "noise_weight": (0.25, 0.5, 1.0, 2.0, 4.0),
                    "noise_memory": (0.0, 0.3, 0.5, 0.7, 0.85, 0.93),
                    "floor": (0.01, 0.03, 0.1, 0.3, 1.0, 3.0),
                    "initial_variance": (0.1, 0.3, 1.0, 3.0, 10.0),
                },
                "pnlms": {
                    "step_size": (0.2, 0.4, 0.7, 1.0, 1.4),
                    "error_weight": (1.0, 3.0, 10.0, 30.0, 100.0),
                    "proportion_floor": (0.003, 0.01, 0.03, 0.1, 0.3),
                    "error_seconds": (0.003, 0.01, 0.03),
                },
            },
        }
    )
