# Multi-band STA/LTA with coincidence across stations.
detector: sta_lta
