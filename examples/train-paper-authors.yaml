# The paper's network with the settings of its authors' code. For MegaDepth, point `data` and `validation` at
# folders of files from `resfm tracks --preset paper` and `resfm label`, raise `epochs`, and remove the last
# two lines, which are there to fit a CPU.
data: [../runs/training-data/paper/training]
validation: [../runs/training-data/paper/validation]
output: ../runs/training/paper-authors.safetensors
run_folder: ../runs/training/paper-authors

architecture: {kind: paper, width: 256, depth: 3, head_depth: 2}
epochs: 100
validate_every: 5
scenes_per_step: 4
learning_rate: 1.0e-3
alpha: 1  # Their code normalises the reprojection gradient after weighting it, which leaves a weight of 1.
weight_by_score: true

min_share: 0.1
max_share: 0.2
min_photos: 8
observations_per_photo: 150
threads: 1
