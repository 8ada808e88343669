# The default network's third stage, after train-default-2.yaml. The shipped weights came of it.
data: [../runs/training-data/default/training]
validation: [../runs/training-data/default/validation]
generated_scenes: 66
start_weights: ../runs/training/default-2.safetensors
output: ../runs/training/default-3.safetensors
run_folder: ../runs/training/default-3
seed: 22

architecture: {kind: guided, width: 48, depth: 2, head_depth: 2}
epochs: 14
validate_every: 14
scenes_per_step: 4
optimiser: muon
learning_rate: 2.0e-3
alpha: 0.3
outlier_loss_weight: 3  # Real tracks have few outliers, so their cross-entropy is small.

min_share: 0.2
max_share: 1.0
min_photos: 8
max_photos: 16
observations_per_photo: 150
threads: 1
