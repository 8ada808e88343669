format_version: 1
output: weights.safetensors
run_folder: training
data:
- labelled.npz
validation:
- held-out.npz
generated_scenes: 0
architecture:
  kind: guided
  width: 4
  depth: 1
  head_depth: 1
start_weights: null
freeze_encoder: false
epochs: 1
validate_every: 1
patience: 10
learning_rate: 0.001
alpha: 10.0
outlier_loss_weight: 1.0
remove_outliers: false
min_share: 0.1
max_share: 0.2
min_photos: 8
max_photos: 1000
observations_per_photo: null
device: cpu
threads: 1
seed: 20
