#!/usr/bin/env bash
# Driver and workers in one job, for sites that forbid submitting from a job: one worker a task.
# With hpccg on PATH:  sbatch --ntasks=64 --mem-per-cpu=2G jobs/allocation.sbatch STUDY --out DIR
# To change the defaults, add --cluster FILE with a copy from: hpccg init allocation
# No memory is asked for here, since sbatch refuses --mem and --mem-per-cpu together.
#SBATCH --job-name=hpccg-allocation
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Two minutes before the walltime, stop cleanly and queue this same job again. It then resumes.
expiring=false
trap 'expiring=true; kill $driver' USR1
trap : TERM  # scancel reaches hpccg too; outlive it, so that it can clean up.

hpccg run --cluster allocation "$@" &
driver=$!
until wait $driver; status=$?; ! kill -0 $driver 2>/dev/null; do :; done

if $expiring && ((status >= 128 && ${SLURM_RESTART_COUNT:-0} < 100)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
