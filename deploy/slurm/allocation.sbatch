#!/usr/bin/env bash
# A whole run inside one allocation, with a worker for each of its tasks. With sirfarm on the PATH,
# and from a folder that all nodes share:
#
#     sbatch --ntasks=256 --time=8:00:00 allocation.sbatch recipe.toml -o data.zarr
#
# The arguments are those of sirfarm generate. If time runs out, the same command resumes.
#SBATCH --job-name=sirfarm
#SBATCH --ntasks=32
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=4:00:00
#SBATCH --signal=B:TERM@60
set -euo pipefail

private=$(mktemp -d "$PWD/sirfarm-keys.XXXXXX")
finish() {
    # The client goes first, so that it records what is done while it still has its scheduler.
    for process in ${client:-} ${workers:-} ${scheduler:-}; do
        if kill "$process" 2>/dev/null; then wait "$process" || true; fi
    done
    rm -rf "$private"
}
trap finish EXIT

# One certificate serves every role. Only those who can read its key can connect.
openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=sirfarm \
    -keyout "$private/key.pem" -out "$private/cert.pem" 2>/dev/null
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$private/cert.pem
for role in CLIENT SCHEDULER WORKER; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$private/cert.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$private/key.pem"
done

# Dask always opens an HTTP port. These are on loopback and serve nothing.
export DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES="[]" DASK_DISTRIBUTED__WORKER__HTTP__ROUTES="[]"
options=(--protocol tls --no-dashboard --dashboard-address 127.0.0.1:0)
options+=(--scheduler-file "$private/scheduler.json")
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1

# Set INTERFACE, to ib0 for example, to choose the network.
if [[ -n ${INTERFACE:-} ]]; then
    dask scheduler "${options[@]}" --port 0 --interface "$INTERFACE" &
else
    dask scheduler "${options[@]}" --port 0 --host "$(hostname)" &
fi
scheduler=$!
until [[ -s $private/scheduler.json ]]; do
    kill -0 "$scheduler"
    sleep 0.2
done

srun --kill-on-bad-exit=0 --wait=0 dask worker "${options[@]}" ${INTERFACE:+--interface "$INTERFACE"} \
    --nthreads 1 --no-nanny --memory-limit 0 --death-timeout 60 &
workers=$!

sirfarm generate "$@" --scheduler "$private/scheduler.json" &
client=$!
wait "$client"
