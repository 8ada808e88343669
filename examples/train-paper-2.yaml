# A long stage of the paper's network, of about 85 minutes. It goes on from the shipped weights, which came of such stages.
data: [../runs/training-data/paper/training]
validation: [../runs/training-data/paper/validation]
generated_scenes: 330
start_weights: ../weights/paper.safetensors
output: ../runs/training/paper-2.safetensors
run_folder: ../runs/training/paper-2
seed: 24

architecture: {kind: paper, width: 256, depth: 3, head_depth: 3}
epochs: 150
validate_every: 10
patience: 100
scenes_per_step: 16
optimiser: muon
learning_rate: 1.0e-3
alpha: 2

min_share: 0.4
max_share: 1.0
min_photos: 8
max_photos: 20
observations_per_photo: 80
max_roll_deg: 17
threads: 1
