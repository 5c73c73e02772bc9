"""`recover`: its searches, the choice among their fits, and when it trusts none."""
