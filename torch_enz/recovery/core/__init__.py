"""What every solver stands on: inputs, scaling, the batched loop, the ridge and proximal steps, the result."""
