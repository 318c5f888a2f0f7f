"""The example problems' answers at infinite resolution, by quadrature or importance sampling."""

ANSWERS = {
    "toy": {"phi": 0.3548098, "x": 0.4250526, "log_z": 4.0276643},
    "elliptic": {"phi": 0.6543633, "x": [-0.0474136, -0.2160436], "log_z": -1.481100},
    "elliptic_sharp": {"phi": 0.2830943, "x": [0.3298173, -0.3698485], "log_z": 4.656834},
    "lynx_hare": {
        "a": 0.547593,
        "b": 0.0277636,
        "g": 0.799483,
        "d": 0.0240684,
        "start": [34.0340, 5.94168],
        "sigma": [0.248082, 0.251530],
        "log_z": -146.6838,
    },
    "pines_cox": {"phi": 1.003108, "log_z": -0.59828},
    "pines_density": {"phi": 1.013986, "log_z": 1.497},
}

# The means of lynx_hare are good to 0.0013 of these posterior sds.
LYNX_HARE_SD = {
    "a": 0.0640,
    "b": 0.00423,
    "g": 0.0907,
    "d": 0.00358,
    "start": [2.917, 0.530],
    "sigma": [0.0432, 0.0440],
}
