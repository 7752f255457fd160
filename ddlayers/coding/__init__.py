"""The LDPC decoder that runs inside a receiver's iterations."""
