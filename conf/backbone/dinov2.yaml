# DINOv2, a self-supervised image transformer. It needs the transformers extra.
name: facebook/dinov2-small
layer: 3
learning_rate: 5.0e-5
normalize: true
options:
  image_size: 112  # 8 × 8 patches
