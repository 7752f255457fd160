"""Pure TensorFlow functions, and the NumPy tables that they are given.

Subcarriers are in FFT order (DC first) and tap 0 is the earliest tap. A symbol's ``samples``
are ``ifft`` of its subcarriers with TensorFlow's scaling, so ``fft(samples)`` gives them back.

Every FFT here depends on the one before it. XLA's CPU runtime (TensorFlow 2.22) deadlocks when
independent FFTs occupy all of its threads, so FFTs that could run side by side are stacked
into one call instead.
"""
