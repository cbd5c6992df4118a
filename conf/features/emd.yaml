name: emd
method: emd  # eemd, ceemd or none
n_modes: 3
domains: [time, spectrum, cepstrum]
per: station
