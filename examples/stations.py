"""Bridge an outage at one of 30 simulated weather stations."""

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from torch_muygps import LocalMuyGP, fit, scores

rng = np.random.default_rng(0)
sites = pd.DataFrame({"lon": rng.uniform(5, 15, 30), "lat": rng.uniform(46, 53, 30)})
sites = sites.assign(station=range(30), bias=rng.normal(0, 0.7, 30))
table = sites.merge(pd.DataFrame({"date": pd.date_range("2024-03-01", periods=60)}), how="cross")
day = table.date.dt.day_of_year
weather = 4 * np.sin(day / 3 - table.lon / 4) + 2 * np.sin(day / 1.7 + table.lat / 3) + day / 8
table["temp"] = weather + table.bias + rng.normal(0, 0.3, len(table))

is_out = (table.station == 0) & table.date.between("2024-03-20", "2024-04-05")
known, outage, inputs = table[~is_out], table[is_out], ["lon", "lat", "date"]

model = LocalMuyGP(known[inputs], known.temp, coordinates="lonlat", groups=known.station)
fit(model, predict_at=outage[inputs], predict_groups=outage.station, batch_size=4000, seed=0)
p = model.predict(outage[inputs], groups=outage.station)
coverage = scores(outage.temp, p)["coverage"]

figure, axes = plt.subplots(figsize=(9, 3.4), layout="constrained")
axes.plot("date", "temp", "k.", data=known[known.station == 0], label="measured")
axes.plot("date", "temp", "rx", data=outage, label="hidden")
axes.plot(outage.date, p.mean, label="predicted")
axes.fill_between(outage.date, *p.interval(0.95), alpha=0.3, label="95% interval")
axes.xaxis.set_major_formatter(mdates.DateFormatter("%d %b"))
axes.set(ylabel="temperature (°C)", title="One station, with 17 days missing")
figure.legend(loc="outside right center")
figure.savefig("stations.png")
