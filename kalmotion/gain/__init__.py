"""What a study would gain over volume-wise correction, measured on a run of its own.

A real run has no truth, so known signals are planted in copies of it. Both tools correct the run
and the copies, and the same scorer says how well an analysis then finds those signals. This is
``kalmotion-gain``; it has no public Python names. ``docs/gain.md`` gives the method.
"""
