"""The calls behind `checkpoints_v4.zip`, on the model of `runs_v3`."""

# The first is interrupted while its emulator learns, and the second ran to its end.
RUNS = {"learning": {"var_names": ["x"]}, "finished": {"var_names": ["x"], "draws": 5}}
