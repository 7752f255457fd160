"""Following the channel from symbol to symbol: the Kalman filter's recursion and its smoother."""
