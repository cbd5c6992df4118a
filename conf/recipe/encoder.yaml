# @package _global_
# The encoder in backbone.file as the first member, fused with the members of `sound`.
defaults:
  - sound
  - _self_
features:
  name: encoder
  input_hz: null
  speed: 1.0
  credit: ""
backbone:
  name: file
  layer: null
weight: 2.5

members:
  map:  # the first member of `sound`
    preprocess: ${preprocess}
    features: {name: deep}
    backbone: &own {name: resnet50.a1_in1k, layer: 2, file: null}
    classifier: {name: kernel_ridge, alpha: 0.2, gamma: 0.3, class_weight: balanced}
    fusion: features
    scale: global
  mel:
    backbone: *own
