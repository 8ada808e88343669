# The paper's network and training. For MegaDepth, point `data` and `validation` at folders of
# files from `resfm tracks --preset paper` and `resfm label`, set `generated_scenes` to 0, raise
# `epochs`, and remove the last two lines, which are there to fit a CPU.
data: [../runs/training-data/paper/training]
validation: [../runs/training-data/paper/validation]
generated_scenes: 110
output: ../runs/training/paper.safetensors
run_folder: ../runs/training/paper

architecture: {kind: paper, width: 256, depth: 3, head_depth: 3}
epochs: 100
validate_every: 5
patience: 10
learning_rate: 1.0e-3
alpha: 10
seed: 20

min_share: 0.1
max_share: 0.2
min_photos: 8
observations_per_photo: 150
threads: 1
