format_version: 1
video:
  motion: 0.02
  max_frames: 500
features:
  sift: arrays
  max_features: 8192
  max_side_px: 1600
  contrast: 0.02
pairs:
  choice: auto
  exhaustive_up_to: 100
  neighbours: 12
matching:
  search: cells
  probes: 4
  ratio: 0.8
  max_error_px: 4.0
  min_matches: 15
view_graph:
  pairs_per_photo: 12
  max_error_px: 4.0
  min_matches: 15
  max_disagreement_deg: 4.0
chaining:
  on_conflict: refuse-link
  min_views: 2
network:
  architecture:
    kind: guided
    width: 48
    depth: 2
    head_depth: 2
  weights: null
  random_weights: false
  device: auto
  observations_per_photo: 100
  passes: 10
  outlier_threshold: 0.5
  epochs: 1000
  learning_rate: 0.001
  stop_when_converged: true
adjustment:
  method: rounds
  max_error_px: 4.0
  min_angle_deg: 1.0
  min_observations: 15
  round_observations_per_photo: 200
  final_observations_per_photo: 3000
retry: true
