# @package _global_
# A small network that slides over a recording and scores every class in every frame, so events may overlap.
defaults:
  - override /features: frames
  - override /classifier: frames
  - override /backbone: framenet
preprocess:  # the samples as recorded
  low_hz: null
  high_hz: null
  window_s: null
  detrend: none
  taper: 0
  filter: none
  align: start
spectrogram:
  scale: mel
  overlap: 0.5
  db_range: 70.0
augment:
  noise: 0.1
  time_mask: 0.0
  frequency_mask: 0.1
trainer:
  max_epochs: 30
  learning_rate: 4.0e-3
  monitor: val_loss
  average_epochs: 1  # the last epoch is kept
decision:
  thresholds: 0.5
  novelty: null
