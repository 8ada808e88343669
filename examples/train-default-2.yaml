# The default network's second stage, after train-default.yaml.
data: [../runs/training-data/default/training]
validation: [../runs/training-data/default/validation]
generated_scenes: 88
start_weights: ../runs/training/default.safetensors
output: ../runs/training/default-2.safetensors
run_folder: ../runs/training/default-2
seed: 21

architecture: {kind: guided, width: 48, depth: 2, head_depth: 2}
epochs: 40
validate_every: 10
scenes_per_step: 4
optimiser: muon
learning_rate: 2.0e-3
alpha: 0.3

min_share: 0.2
max_share: 1.0
min_photos: 8
max_photos: 20
observations_per_photo: 80
threads: 1
