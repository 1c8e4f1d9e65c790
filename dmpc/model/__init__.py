"""Networks of coupled linear subsystems."""
