"""What every layer uses: argument checks, precision, chunks, progress bars and optional imports."""
