# A backbone's maps and their levels, as one station × component × channel × frequency × time tensor.
name: multichannel
sampling_rate: null
layout: auto  # fixed | pool: what the station mode holds
stations: null
n_components: null
