# The components of a station side by side in one row.
name: shape
descriptors: volcano
domains: [time, spectrum, cepstrum]
per: station
