# ImageNet's VGG-16.
name: vgg16.tv_in1k
layer: 3
