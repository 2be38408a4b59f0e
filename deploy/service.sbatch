#!/bin/bash
# The service as a batch job, which requeues itself at the end of its walltime until scancel:
#
#   sbatch service.sbatch --cluster slurm.toml
#
# `campaign` must be on PATH. Without --cluster, the runs use this job's own cores.
# The job's log has the address and the tunnel command.
#SBATCH --job-name=campaign-service
#SBATCH --time=4-00:00:00
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# The log will hold the token.
[[ -f /dev/stdout ]] && { chmod go-rwx /dev/stdout || exit 2; }

campaign serve "$@" &
service=$!
trap 'expiring=1; kill -TERM "$service"' USR1
trap 'kill -TERM "$service"' TERM
wait "$service"
code=$?
while kill -0 "$service" 2>/dev/null; do # a signal cuts `wait` short
  wait "$service"
done

# It leaves early, with 0, when its campaigns need more time for a run than this job has left.
if [[ $expiring || $code == 0 ]]; then
  # The last task of an array has the whole array's SLURM_JOB_ID.
  scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
fi
exit "$code"
