"""The platforms and collections whose exports are recognised, each as a declarative entry."""
