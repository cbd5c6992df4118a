# @package _global_
# Tremora's own backbone, pretrained on simulated events, with the images that it learned from.
backbone:
  name: tremornet
  layer: layer4
  learning_rate: 7.0e-4
spectrogram:
  db_range: 60.0
  height: 32
  width: 128
  channels: [peak, noise, sharp]
  max_snr_db: 25
pooling:
  frequency: 4
  time: 2
  statistic: mean_max
