"""The loop that every training method runs in: learn, bound from above, certify, stop."""
