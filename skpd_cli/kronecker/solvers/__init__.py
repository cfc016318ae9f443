"""The models, each fitted to one block grid at a time. `PRESETS`, in `settings.py`, says when each is used."""
