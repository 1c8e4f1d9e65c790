"""Networks of coupled subsystems, and the schedules that go with them.

`network.Network` is what users call. It keeps immutable `parts` in the tables of `structure`, which
is all that the rest of the library reads.

- `building/` checks its arguments and makes the parts.
- `matrices`, `sampling` and `statespace` turn it into other forms.
- `delays` writes dead time and feedthrough as hidden states, using `delay_lines`.
- `layout` and `labels` say where a signal's entries lie and what they are called.
- `signals` reads one vector, and `reader` reads the `keywords` of a call into `schedules`. Both
  use `reading/`.
"""
