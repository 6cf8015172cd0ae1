"""Prints two days of a made-up plant as JSON lines, one a minute from each machine.

All of a machine's sensors follow its load. On the second day, from 14:05 to 15:35, the flow of
pump-2 stops following it, though it stays in its usual range.
"""

import json
import random
from datetime import UTC, datetime, timedelta

# Each sensor's usual value, and how far a unit of load moves it.
PUMP = {"flow": (120, 8), "power": (45, 3), "pressure": (6, 0.3), "vibration": (2.5, 0.2)}
FAN = {"current": (12, 1), "speed": (1450, 40), "temp": (55, 2)}
MACHINES = {"fan-1": FAN, "pump-1": PUMP, "pump-2": PUMP}
START = datetime(2025, 3, 3, tzinfo=UTC)
FAULT = datetime(2025, 3, 4, 14, 5, tzinfo=UTC), datetime(2025, 3, 4, 15, 35, tzinfo=UTC)

normal = random.Random(1).gauss
loads = dict.fromkeys(MACHINES, 0.0)
for minute in range(2 * 24 * 60):
    time = START + timedelta(minutes=minute)
    for machine, sensors in MACHINES.items():
        loads[machine] = 0.8 * loads[machine] + normal(0, 0.6)
        row = {"machine": machine, "time": f"{time:%Y-%m-%dT%H:%MZ}"}
        for sensor, (usual, step) in sensors.items():
            faulty = (machine, sensor) == ("pump-2", "flow") and FAULT[0] <= time < FAULT[1]
            load = normal(0, 1) if faulty else loads[machine]
            row[sensor] = round(usual + step * (load + normal(0, 0.15)), 2)
        print(json.dumps(row))
