#!/bin/bash
# Usage: sbatch train.sbatch RECIPE FOLDER
#SBATCH --nodes=1 --ntasks-per-node=1 --gpus-per-node=1
#SBATCH --cpus-per-task=6 --mem-per-cpu=3G --time=24:00:00
#SBATCH --signal=USR1@600 --requeue --open-mode=append

MASTER_ADDR=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
export MASTER_ADDR MASTER_PORT=$((20000 + SLURM_JOB_ID % 10000))
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=1 bash -c '
    if [ "$SLURM_NTASKS" -gt 1 ]; then
        export WORLD_SIZE=$SLURM_NTASKS RANK=$SLURM_PROCID LOCAL_RANK=$SLURM_LOCALID
    fi
    exec dwigeom train "$1" -o "$2"' train "$1" "$2"
status=$?

# Training saved a checkpoint and ended by the signal, so there is more to do.
if [ $status -eq $((128 + $(kill -l USR1))) ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
