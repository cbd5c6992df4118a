# A layer of the ONNX or TFLite model in backbone.file, frozen.
name: encoder
sampling_rate: null
input_hz: null
speed: 1.0
credit: ""
