"""Estimating the channel, its power delay profile, its Doppler, the CFO and the noise."""
