# ImageNet's MobileNetV3.
name: mobilenetv3_large_100.ra_in1k
layer: 2
