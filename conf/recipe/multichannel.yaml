# @package _global_
# As finetune, but stations and components stay modes of the tensor that the factored head scores.
defaults:
  - override /preprocess: default
  - override /features: multichannel
  - override /backbone: tremornet
  - override /classifier: network
pooling:
  frequency: 4
  time: 4
  statistic: mean
augment:
  drop_component: 0.1
calibration:
  bias: true
decision:
  priors: uniform
