# More points and more links between photos, for more time and memory:
#   resfm reconstruct photos/ out/ --config examples/reconstruct-detailed.yaml
# docs/config.md lists every key.
features:
  max_side_px: 3200
  max_features: 20000

pairs:
  exhaustive_up_to: 200
  neighbours: 30

matching:
  probes: 8

adjustment:
  final_observations_per_photo: 4000
