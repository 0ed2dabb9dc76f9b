"""What the predictive laws share: a time grid, prediction from the plant model, command limits and solvers.

The laws and this package use one notation.

- The horizon lasts T and has N intervals (`Horizon`). Interval k lasts h[k]. The commands move at its start, g[k] after
  their previous move, and are then constant. The outputs y[k] are evaluated at its end.
- The unknowns are the `offsets` v. v[k, j] = (command j in interval k − applied command j) / (range of actuator j).
  They are stored as one flat vector, interval by interval.
- A move is v[k] − v[k−1], with v[−1] = 0. The matrix D gives all the moves as D·v (`Moves.differences`).
- The states are eliminated, so the outputs are an affine function of the offsets: y = free + G·v (`Forecast`).
"""
