"""Ways to decide without training, which policies are measured against."""
