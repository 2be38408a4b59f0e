#!/bin/bash
# A campaign inside one allocation of several nodes, for sites that allow few jobs:
#
#   sbatch --nodes=4 --cpus-per-task=32 allocation.sbatch study.toml
#
# `campaign`, `dask` and `openssl` must be on PATH. On one node, plain `campaign run` is enough.
#SBATCH --job-name=campaign
#SBATCH --time=12:00:00
#SBATCH --ntasks-per-node=1
set -euo pipefail

# Runs of several nodes need no worker on each: `campaign run` deals the nodes out to them.
if campaign check "$1" --no-run --json | grep -Eq '"nodes": ([2-9]|[1-9][0-9]+), "gpus"'; then
  exec campaign run "$@"
fi

# A temporary key that only the owner can read, in a folder that the nodes share.
private=$(mktemp -d "$PWD/.campaign-XXXXXX")
trap 'kill $(jobs -p) 2>/dev/null; rm -rf "$private"' EXIT
openssl req -x509 -newkey rsa:2048 -nodes -days 60 -subj /CN=campaign \
  -keyout "$private/key.pem" -out "$private/cert.pem" 2>/dev/null
tls=(--tls-ca-file "$private/cert.pem" --tls-cert "$private/cert.pem" --tls-key "$private/key.pem")
# Dask's HTTP servers have no TLS, so they stay on loopback.
common=(--protocol tls "${tls[@]}" --no-dashboard --dashboard-address 127.0.0.1:0)

dask scheduler "${common[@]}" --host "$(hostname)" --port 0 --scheduler-file "$private/scheduler" &
until [ -s "$private/scheduler" ]; do kill -0 $! && sleep 1 || exit 1; done
address=$(grep -o 'tls://[^"]*' "$private/scheduler" | head -n 1)

cores=${SLURM_CPUS_PER_TASK:-1}
# This step shares its cores with those of the runs, which would otherwise wait for it for ever.
srun --overlap --cpu-bind=none --cpus-per-task="$cores" dask worker "$address" "${common[@]}" \
  --nworkers 1 --nthreads "$cores" --memory-limit 0 --no-nanny &

cat >"$private/site.toml" <<SITE
[cluster]
scheduler = "$address"
tls_ca_file = "cert.pem"
tls_cert = "cert.pem"
tls_key = "key.pem"
SITE
campaign run "$@" --cluster "$private/site.toml"
