# A small vision transformer. Its patch tokens are put back on their grid, so every head works on them.
name: vit_small_patch16_224.augreg_in21k_ft_in1k
layer: blocks.5
