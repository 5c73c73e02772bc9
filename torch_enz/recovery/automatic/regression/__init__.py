"""What `ENZRegressor` adds to `recover`: an estimate that is chosen for its predictions."""
