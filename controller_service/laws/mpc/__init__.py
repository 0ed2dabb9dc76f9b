"""What the predictive laws share: a time grid, prediction from the plant model, command limits and a QP solver."""
