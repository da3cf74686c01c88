"""Does robustness pay on real wind? `design.py` states the question and how it is answered."""
