from .factors import plot_factors as plot_factors
