"""Typed, validated parameters."""
