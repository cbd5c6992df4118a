# The root of every run's config. `tremora config` prints it composed, with every default written out.
defaults:
  - preprocess: default
  - features: deep
  - reduce: none
  - classifier: svm
  - spectrogram: default
  - backbone: resnet18
  - head: tucker
  - trainer: default
  - optional split: default
  - optional scan: default
  - _self_
  - recipe: default

seed: 0
catalog: {}
recordings: {}
cut: {}
background: {}
detector: {}
embed: {}
report: {}
map: {}
review: {}
