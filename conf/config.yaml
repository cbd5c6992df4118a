# The root of every run's config, with the defaults. The groups below lay their choices over them.
# Each setting is described in the docstring of its class, which `make docs` shows in docs/settings.md.
defaults:
  - _self_
  - preprocess: default
  - features: deep
  - reduce: none
  - classifier: svm
  - backbone: resnet18
  - spectrogram: default
  - head: tucker
  - trainer: default
  - optional split: default
  - optional scan: default
  - recipe: default

seed: 0  # of every random choice, so that a run can be repeated

# The first member: preprocess, features, reduce and classifier, and how they are joined.
preprocess:
  sampling_rate: auto
  low_hz: auto
  high_hz: auto
  window_s: auto
  prefer: {sampling_rate: null, low_hz: null, high_hz: null, window_s: null}  # a paper's values, for auto
  detrend: linear
  taper: 0.01
  savgol_window: 0
  savgol_order: 3
  filter: butterworth
  order: null
  event_band: false
  normalize: none
  align: auto
  lead: 0.15
  components: null
  max_stations: null
join: {}
stack: false
fusion: scores
scale: standard
max_per_class: null
keep_per_class: random  # or recent
weight: 1.0
members: {}  # further classifiers by name, each with the keys of the first; null leaves one out

# Images and networks, in every member that has them.
spectrogram:
  sampling_rate: null
  window_s: auto
  overlap: 0.75
  scale: log
  low_hz: auto
  high_hz: auto
  db_range: 60.0
  height: 64
  width: 64
  channels: [peak, noise, peak]
  max_snr_db: null
  taper: hann  # or kaiser
backbone:
  name: resnet18.a1_in1k
  layer: 2
  weights: pretrained
  freeze: auto
  learning_rate: 1.0e-4
  freeze_norm: true
  normalize: auto
  options: {}
  file: null  # an ONNX or TFLite encoder, in place of all that
pooling:
  frequency: 8
  time: 4
  statistic: mean
head:
  kind: tucker
  rank: 4
  options: {}
loss:
  kind: one_against_all  # or crammer_singer, cross_entropy
  squared: true
  C: 3.0
  class_weight: balanced
  options: {}
augment:
  shift: 0.03
  noise: 0.02
  time_mask: 0.05
  frequency_mask: 0.05
  drop_station: 0.2
  drop_component: 0.0
  extra: {}

# From scores to classes.
calibration:
  folds: 4
  bias: false
  fuse: mean
decision:
  priors: training
  thresholds: 0.0
  target_precision: null
  false_alarms_per_hour: null
  novelty: 1.25
self_training:
  rounds: 0
  confidence: 0.9
copies:
  per_event: 0
  most: auto

# How a run is carried out.
trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1
  precision: auto
  max_epochs: 10
  batch_size: auto  # 16 on a CPU
  traces_per_event: 3
  learning_rate: 1.0e-3
  optimizer: adam  # or adamw, sgd, or a _target_
  schedule: cosine  # or constant, or a _target_
  gradient_clip_val: null
  accumulate_grad_batches: 1
  validation_share: null  # null takes the rows marked dev
  monitor: val_balanced_accuracy
  patience: null
  callbacks: {}
  average_epochs: 0
  workers: auto
  compile: false
  logger: csv  # or tensorboard, null, or a _target_

catalog:
  format: auto
  day_first: null
  timezone: UTC
  decimal: null
  label_column: null
  path_column: null
  start_column: null
  date_column: null
  end_column: null
  duration_column: null
  id_column: null
  group_column: null
  split_column: null
  low_hz_column: null
  high_hz_column: null
  rename: {}
  merge: {}
  drop: []
  unlabelled: [unknown]
  background: [noise, background]
  match_case: false
  label_separator: null
  year_first: null
  time_format: null
  encoding: null
  sheet: null
  missing: [nan, nat, <na>, n/a, n.a., 'null', \N, '?', '??', '???', ., '-', --, '---', –, —, '#N/A', '#NA', '#REF!', '#VALUE!', '#NAME?', '#NULL!', '#NUM!', '#DIV/0!', '#NV', '#N/D']

recordings:
  stations: []
  exclude_stations: []
  channels: []
  exclude_channels: []
  components: {}
  sensors: [HH, BH, EH, SH, CH, DH, SB, '?H', '?P', '?', '']
  codes: {}
  listed_station: false
  flat_s: 1.0
  mend_faults: true
  polarity: true
  split_channels: true
  response_low_hz: 0.2
  clock: auto
  timezone: UTC

cut:
  sampling_rate: null
  before_s: null
  after_s: null

pretrain:
  steps: auto
  pairs: 48
  learning_rate: auto
  temperature: 0.2
  band_weight: 8.0
  sound_share: 0.125
  max_events: 20000

embed:
  member: null
  per: event
  pca: null
  window_s: null
  hop_s: null

split:
  kind: kfold
  folds: 5
  repeats: 1
  grouped: true
  test_share: 0.3
  train_share: 0.4
  period_days: null
  retrain: false
  stations: []
  station_sets: 2

report:
  page: true
  half_stations: false
  conditions: true
  doubtful: 40
  resamples: 2000
  duplicate_correlation: 0.95

scan:
  detector: auto
  background: null
  sta_s: null
  bands_hz: null
  hop_s: null
  trigger:
    'on': 6.0
    'off': 2.5
    again: 3.5
    stations: null
    alone: 1.75
    lta_s: null
    coincidence_s: null
    separation_s: null
    longest_s: null
  learned:
    threshold: 0.35
    weights: null
  sustained:
    enabled: true
    on_db: 6.0
    off_db: 3.0
    shortest_s: null
    longest_s: 86400.0
    background_days: null
  smoothing:
    method: hmm
    'on': 0.6
    'off': 0.4
    quiet_s: null
  live:
    late_s: 120.0
    poll_s: 5.0
    idle_s: null
  chunk_s: null
  formats: []
  origin: null
  takeover: null
  tolerance_s: null
  workers: null
  day_plots: 7
  audit:
    decisions: null
    precision: 0.9

alerts:
  rate: null
  window_s: 3600.0
  rsam: null
  silent_s: null
  command: []
  webhook: null
  timeout_s: 20.0
  max_age_s: null
  rising: false

families:
  window_s: null
  low_hz: null
  high_hz: null
  threshold: 0.7
  max_lag_s: null
  neighbors: 20
  max_stations: 12

search:
  window_s: null
  low_hz: null
  high_hz: null
  method: auto
  hop_s: null
  hits: 200
  min_score: null
  min_level_db: null
  chunk_s: null
  workers: null

background:
  complete: false
  spans: []
  recordings: []
  scored: 8000
  count: null
  label: noise
  window_s: auto
  max_windows: 20
  other_bands: true

detector:
  enabled: true
  window_s: null
  low_hz: null
  high_hz: null
  max_events: 100

volcano:
  frequency_scale: null
  classes: {volcano-tectonic: VT, VT-A: VT, long-period: LP, low-frequency: LP, LF: LP, regional-earthquake: regional}
  keep_classes: true

map:
  method: auto
  dimensions: 8
  neighbors: 15
  clusters: auto
  anomaly_neighbors: 4
  anomaly_threshold: 4.0
  anomaly_space: features
  tsne: true
  pictures: 2000

review:
  classes: []
  similar: 4
  traces: 6
  speed: null
  open_browser: true
  rejected: background
  low_hz: null
  high_hz: null
