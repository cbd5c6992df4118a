# @package _global_
# As `encoder`, with the input and the layer of BirdNET 2.4. You bring its file, as backbone.file.
defaults:
  - encoder
  - _self_
backbone:
  layer: penultimate
features:
  input_hz: 48000
  speed: auto
  credit: >-
    BirdNET is the work of the K. Lisa Yang Center for Conservation Bioacoustics at the Cornell Lab of
    Ornithology. Its models are licensed under CC BY-NC-SA 4.0, which allows no commercial use.
