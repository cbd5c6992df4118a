name: sonogram
