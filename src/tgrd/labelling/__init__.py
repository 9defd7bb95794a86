"""Filling the gaps in partly labelled data with the experts' predictions."""
