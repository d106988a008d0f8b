"""RunningSketch: snapshots of everything so far, and the state behind them."""
