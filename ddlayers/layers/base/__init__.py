"""What the public layers share."""
