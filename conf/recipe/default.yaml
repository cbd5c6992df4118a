# @package _global_
# Two members, weighted by how well they do on held-out training events.
# The top level is the first: Tremora's own backbone, frozen, with each trace classed by itself.
# For recordings faster than 500 Hz, the recipe `sound` takes this one's place.
defaults:
  - override /preprocess: images
  - override /features: deep
  - override /backbone: tremornet
  - override /classifier: map_ridge
scale: global

members:
  traces:  # band features, over a window that also holds long events
    preprocess: {like: "${preprocess}", prefer: {window_s: 120}}
    features: {name: bands, max_snr_db: 25}
    classifier: {name: kernel_ridge, alpha: 0.7, gamma: 0.5, class_weight: balanced}
    fusion: scores
    weight: 1.5
  # These two are left out unless you give them a weight.
  mel:  # the backbone on a mel scale
    preprocess: ${preprocess}
    features: {name: deep}
    spectrogram: {scale: mel}
    classifier: {name: kernel_ridge, alpha: 0.4, gamma: 0.3, class_weight: balanced}
    fusion: features
    scale: global
    weight: 0
  pooled:  # band features, averaged over the stations first
    preprocess: ${preprocess}
    features: {name: bands, max_snr_db: 25}
    classifier: {name: kernel_ridge, alpha: 0.4, gamma: 0.3, class_weight: balanced}
    fusion: features
    weight: 0

calibration:
  folds: 5
  bias: true
  fuse: learned
copies:  # of each event, as a scan meets it
  per_event: 6
decision:
  priors: uniform
