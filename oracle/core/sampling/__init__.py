"""Estimating an expected sum along paths, when much of it may lie on rare ones.

The model is known, so there is no need to wait for a rare path. A run holds some weighted
particles. At each stage every branch of every particle is expanded, and the successors are thinned
back to as many, with chances that favour the unusual ones. A survivor's weight is divided by its
chance, so the weighted sum of any function stays unbiased (Horvitz and Thompson's estimator).
Runs are independent, and their spread gives the interval.

- `particles.py`: the particles of several runs, from the start and from stage to stage.
- `thinning.py`: the chances and the draw. It knows only weights and features.
- `moments.py`: a mean and its 95% interval.

The loop, for a policy and a loss of its decisions:

    totals = np.zeros(runs)
    particles = Particles.first(process, runs, size, rng)
    for stage in range(process.horizon):
        actions, losses = decide(stage, particles.modes, particles.states)
        totals += np.bincount(particles.runs, particles.weights * losses, runs)
        if stage + 1 < process.horizon:
            _, after = process.expand(stage, particles.modes, particles.states, actions)
            particles, _ = particles.branched(*after).thinned(size, rng, losses[after.rows])
    low, high = Moments.of(totals).interval(above=LOPSIDED)
"""
