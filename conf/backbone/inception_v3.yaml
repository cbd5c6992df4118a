# ImageNet's Inception v3.
name: inception_v3.tv_in1k
layer: Mixed_5d
