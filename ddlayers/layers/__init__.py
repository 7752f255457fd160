"""The Keras layers: argument checks, shapes and configs around calls into the kernels."""
