#!/bin/bash
# The driver as a batch job, which requeues itself until the campaign is finished:
#
#   sbatch driver.sbatch study.toml --cluster slurm.toml
#
# `campaign` must be on PATH. Without --cluster, the runs use this job's own cores.
#SBATCH --job-name=campaign-driver
#SBATCH --time=2-00:00:00
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --requeue
#SBATCH --open-mode=append

result=$(campaign run "$@" --json)
code=$?
echo "$result"

# The driver starts no run that its walltime cannot hold, and leaves in time. Only then is the job
# requeued: not after an error, `campaign stop` or scancel.
if [[ $result == *'"ending": "out of time"'* ]]; then
  # The last task of an array has the whole array's SLURM_JOB_ID.
  scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
fi
exit "$code"
