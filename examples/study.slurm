#!/bin/bash
# A whole study as one job:
#
#     sbatch examples/study.slurm GENES [MODEL [HYPOTHESES]]
#
# mlmix takes its threads and its memory from the job's limits. If the time runs out, submit the same line again:
# finished steps are kept, and the unfinished one resumes.
#
#SBATCH --job-name=mlmix
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=16G
#SBATCH --time=12:00:00
set -euo pipefail

genes=${1:?Give the folder of the genes.}
model=${2:-LG+C60+F+G4}
hypotheses=${3:-}

mkdir -p study
mlmix concat "$genes" -o study/matrix
mlmix inspect study/matrix.fasta --seed 1 -o study/look
mlmix infer study/matrix.fasta -m "$model" -B 1000 --alrt 1000 --seed 1 -o study/species
if [[ -n $hypotheses ]]; then
    mlmix test-trees study/matrix.fasta --constraints "$hypotheses" -m "$model" --seed 1 -o study/test
fi
mlmix infer "$genes" --seed 1 -o study/genes
mlmix concordance study/matrix.fasta --tree study/species.fast_bootstrap.tree --genes study/genes.trees -m LG+G4 \
    -o study/factors
