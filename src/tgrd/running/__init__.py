"""`tgrd run`: starting DVC on each stage whose inputs are ready, on this machine or as Slurm jobs."""
