name: tensor
layout: auto  # fixed | level | pool: what the station mode holds
amplitude: log  # linear is the paper's
domain_mode: false
