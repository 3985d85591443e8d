"""What `Laplace`, `Grid` and `Particles` share: they weigh candidate values by their likelihood."""
