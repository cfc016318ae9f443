"""Which part of a job array this process is."""

import os
import re
from dataclasses import dataclass

from skpd_cli.system.errors import InputError


@dataclass(frozen=True)
class Shard:
    """Part `number` of `count`, from 1."""

    number: int = 1
    count: int = 1

    @classmethod
    def parse(cls, text: str) -> "Shard":
        if text == "auto":
            return cls._from_slurm()
        found = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip())
        if not found or not 1 <= int(found[1]) <= int(found[2]):
            raise InputError(f"--shard must be K/N with K from 1 to N, such as 3/10, or auto; not {text!r}.")
        return cls(int(found[1]), int(found[2]))

    @classmethod
    def _from_slurm(cls) -> "Shard":
        words = {name: os.environ.get(f"SLURM_ARRAY_TASK_{name}", "") for name in ("ID", "MIN", "MAX", "COUNT", "STEP")}
        known = {name: int(word) for name, word in words.items() if word.isdigit()}
        if not ({"ID", "MIN"} <= known.keys() and known.keys() & {"MAX", "COUNT"}):
            raise InputError(
                "--shard auto needs a Slurm job array, but SLURM_ARRAY_TASK_ID, _MIN and _MAX are not all set. "
                "Submit with `sbatch --array=1-N`, or give --shard K/N."
            )
        step = known.get("STEP") or 1
        count = (known["MAX"] - known["MIN"]) // step + 1 if "MAX" in known else known["COUNT"]
        position, rest = divmod(known["ID"] - known["MIN"], step)
        if rest or not 0 <= position < count or known.get("COUNT", count) != count:
            raise InputError(
                "--shard auto needs an evenly spaced job array, such as --array=1-20. To repeat single parts "
                'give --shard "$SLURM_ARRAY_TASK_ID/N".'
            )
        return cls(position + 1, count)

    def indices(self, n: int) -> range:
        return range((self.number - 1) * n // self.count, self.number * n // self.count)

    def __str__(self) -> str:
        return f"{self.number}/{self.count}"
