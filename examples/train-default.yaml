# The default network's first stage. `make train` makes the data, and runs this and train-default-2.yaml.
# Paths start at this file's folder. docs/training.md lists every key, and says how to ship the result.
data: [../runs/training-data/default/training]
validation: [../runs/training-data/default/validation]
generated_scenes: 66
output: ../runs/training/default.safetensors
run_folder: ../runs/training/default

architecture: {kind: guided, width: 48, depth: 2, head_depth: 2}
epochs: 12
validate_every: 4
scenes_per_step: 2
optimiser: muon
learning_rate: 2.0e-3
alpha: 0.3  # The guided loss is log(1 + pixels), hundreds of times the paper's.

min_share: 0.2
max_share: 1.0
min_photos: 8
max_photos: 30
observations_per_photo: 80
threads: 1
