# The components of a station side by side in one row.
defaults:
  - shape
  - _self_
descriptors: volcano
domains: [time, spectrum, cepstrum]
per: station
