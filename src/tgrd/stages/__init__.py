"""One thin module per DVC stage: read inputs, call down, write outputs."""
