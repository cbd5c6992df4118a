# ImageNet's ResNet-50, cut after its second stage.
name: resnet50.a1_in1k
layer: 2
