"""Detecting the data of one OFDM symbol or of a slot, jointly with the channel."""
