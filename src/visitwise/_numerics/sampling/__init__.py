"""Outcome-dependent sampling designs."""
