"""Events that are alike: families of repeating waveforms, and search by example."""
