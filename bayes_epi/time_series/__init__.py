"""What the models of counts over time share: their config keys, reading, priors, reported curves and words."""
