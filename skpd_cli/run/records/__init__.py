"""The JSON files of a run folder, a class for each. `run/record.py` says how they are read and extended."""
