"""Networks of coupled subsystems, and the schedules that go with them."""
