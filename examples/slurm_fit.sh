#!/usr/bin/env bash
# Fits one model in each task of a job array:
#     sbatch --array=0-2 slurm_fit.sh one.par two.par three.par
# Each task has a private daemon on its own cores. One that is requeued resumes its fit.
#SBATCH --job-name=lensd-fit
#SBATCH --cpus-per-task=8
#SBATCH --mem=4G
#SBATCH --time=00:30:00
#SBATCH --requeue
set -euo pipefail

models=("$@")
model=${models[${SLURM_ARRAY_TASK_ID:-0}]}

# shellcheck disable=SC2086
exec lensd-fit "$model" -o "${model%.par}-fit" --overwrite --require-convergence ${LENSD_FIT_FLAGS:-}
