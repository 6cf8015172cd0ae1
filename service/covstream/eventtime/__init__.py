"""Event time: watermarks, putting readings in order, and sampling them into rows.

The accumulate step uses `watermarks` and `readings`. The merge step uses `sampling`, which passes
readings through `timeline`, `leaps` and `sampler` in turn.
"""
