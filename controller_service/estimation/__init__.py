"""From raw readings to an estimate of every signal.

In each scan:

1. `Validator.check` (validation.py) decides which readings are usable. saturation.py handles readings at the end of
   their range, and hidden_closure.py helps to find a frozen valve position.
2. `Estimator.correct` (estimator.py) corrects the filter with those readings. ekf.py has the filter's equations, and
   first_estimate.py its initial state.
3. After the commands are sent, `Estimator.check_health` raises the filter's warnings, and `Estimator.predict` advances
   the filter to the next scan. valve_capacities.py then adjusts the valves' capacities in its state.

Without a usable reading, the filter coasts on its model. After `estimator.coast_time` the sensor is lost, and the
validator raises its alarm. For a required sensor that is a trip: protection/__init__.py lists the steps from there to
the open recycle valve.
"""
