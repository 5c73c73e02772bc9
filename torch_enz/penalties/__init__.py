"""Loss terms. Each knows its value, its slope in |x| and, where separable, its prox."""
