# The paper's network. `make train` makes the data and runs this first stage.
# The network is the paper's, and the training is fitted to a CPU. train-paper-authors.yaml has the authors'.
data: [../runs/training-data/paper/training]
validation: [../runs/training-data/paper/validation]
generated_scenes: 22
output: ../runs/training/paper.safetensors
run_folder: ../runs/training/paper

architecture: {kind: paper, width: 256, depth: 3, head_depth: 3}
epochs: 40
validate_every: 8
scenes_per_step: 8
optimiser: muon
learning_rate: 3.0e-3
alpha: 1  # At the paper's 10, the reprojection loss drowns the classifier's gradient.

min_share: 0.4
max_share: 1.0
min_photos: 8
max_photos: 20
observations_per_photo: 80
max_roll_deg: 17
threads: 1
