#!/usr/bin/env bash
# Fit, test in a job array, then merge and export. The arguments are those of `skpd fit`:
#   OUT=run1 N=5000 SHARDS=20 bash submit.sh --images 'dir/*.nii.gz' --outcome tmt.csv
# Choose partition, account and memory with SBATCH_PARTITION, SBATCH_ACCOUNT and SBATCH_MEM_PER_NODE.
set -euo pipefail
OUT=${OUT:-skpd_out} N=${N:-5000} SHARDS=${SHARDS:-20} CPUS=${CPUS:-4} TIME=${TIME:-1:00:00}
export OUT N WITHIN=${WITHIN:-}

# The job's script comes from standard input and the arguments stay arguments, whatever they hold.
submit() {
  sbatch --parsable --cpus-per-task="$CPUS" --time="$TIME" --kill-on-invalid-dep=yes "$@" | cut -d';' -f1
}

fit=$(submit --job-name=skpd-fit /dev/stdin "$@" <<'JOB'
#!/bin/sh
exec skpd fit --out "$OUT" "$@"
JOB
)
parts=$(submit --job-name=skpd-permute --dependency="afterok:$fit" --array="1-$SHARDS" <<'JOB'
#!/bin/sh
exec skpd permute --out "$OUT" --n "$N" --method outcome --seed 0 --within "$WITHIN" --shard auto
JOB
)
# The merge names the series in full, so that it fails if the shards did, whatever older ones the folder holds.
last=$(submit --job-name=skpd-export --dependency="afterok:$fit,afterany:$parts" <<'JOB'
#!/bin/sh
skpd permute --out "$OUT" --n "$N" --method outcome --seed 0 --within "$WITHIN" --merge && exec skpd export --out "$OUT"
JOB
)
echo "Submitted jobs $fit, $parts and $last. The report will be $OUT/export/report.html; for several scores, $OUT/index.html."
