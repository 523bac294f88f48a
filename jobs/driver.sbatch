#!/usr/bin/env bash
# The driver in a small job of its own, from which it submits the worker jobs.
# With hpccg on PATH:  sbatch --mem=2G jobs/driver.sbatch STUDY --cluster slurm.toml --out DIR
# Options for sbatch, such as --partition, --account and --time, go before the script's name.
# No memory is asked for here, since sbatch refuses --mem and --mem-per-cpu together.
#SBATCH --job-name=hpccg-driver
#SBATCH --ntasks=1
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Two minutes before the walltime, stop cleanly and queue this same job again. It then resumes.
expiring=false
trap 'expiring=true; kill $driver' USR1
trap : TERM  # scancel reaches hpccg too; outlive it, so that it can clean up.

hpccg run "$@" &
driver=$!
until wait $driver; status=$?; ! kill -0 $driver 2>/dev/null; do :; done

if $expiring && ((status >= 128 && ${SLURM_RESTART_COUNT:-0} < 100)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
