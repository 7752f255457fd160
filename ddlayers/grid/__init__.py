"""What a resource grid holds, and how Sionna lays out its tensors."""
