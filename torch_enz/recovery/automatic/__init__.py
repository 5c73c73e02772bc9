"""`recover`. `_search.py` holds its design."""
