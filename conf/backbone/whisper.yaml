# The encoder of Whisper, a speech model. It needs the transformers extra.
name: openai/whisper-tiny
layer: 1
learning_rate: 5.0e-5
