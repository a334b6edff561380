"""The paper's experiments (its sections 3.4 and 3.5): runs, measures, profiles and tables."""
