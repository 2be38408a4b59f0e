"""What all methods share: inputs, training data, laws and the model interface."""
