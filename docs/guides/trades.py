"""Prints three days of made-up trades as CSV, up to the first trade of the fourth day.

Each share follows the index by its beta, and all prices jump overnight.
"""

import math
import random
from datetime import UTC, datetime, timedelta

# Each symbol's beta, and the volatility a year that is its own.
SYMBOLS = {"INDEX": (1, 0), "BANK": (1.2, 0.15), "CHIPS": (1.6, 0.3), "WATER": (0.4, 0.12)}
INDEX_VOLATILITY = 0.16
SECONDS_A_DAY = 390 * 60
STEP = (252 * SECONDS_A_DAY) ** -0.5
FIRST_OPEN = datetime(2025, 3, 3, 14, 30, tzinfo=UTC)

chance = random.Random(1)
prices = dict.fromkeys(SYMBOLS, 100.0)


def trade(symbol, day, second):
    time = FIRST_OPEN + timedelta(days=day, seconds=second)
    print(f"{time:%Y-%m-%dT%H:%M:%SZ},{symbol},{prices[symbol]:.3f}")


print("time,symbol,price")
for day in range(3):
    for second in range(SECONDS_A_DAY):
        market = chance.gauss(0, INDEX_VOLATILITY)
        for symbol, (beta, own) in SYMBOLS.items():
            prices[symbol] *= math.exp(STEP * (beta * market + chance.gauss(0, own)))
            if chance.random() < 0.4:
                trade(symbol, day, second)
    for symbol in SYMBOLS:
        prices[symbol] *= math.exp(chance.gauss(0, 0.02))
trade("INDEX", 3, 0)
