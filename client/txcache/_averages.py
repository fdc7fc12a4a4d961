"""Running averages of how long things take."""


def running_average(average: float, sample: float) -> float:
    """Quick to fall and slow to rise, so that a first connection or a pause counts for little."""
    if not average or sample < average / 4:
        return sample
    return average + (min(sample, 3 * average) - average) / 16
