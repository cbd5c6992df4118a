# ImageNet's ResNet-18, cut after its second stage.
name: resnet18.a1_in1k
layer: 2
learning_rate: 7.0e-4
