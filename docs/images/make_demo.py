"""Draw ``demo.png`` from a run of the demo: python docs/images/make_demo.py"""

import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

import sylvar as sv

PICTURE = Path(__file__).with_name("demo.png")

if __name__ == "__main__":
    figure = plt.figure(figsize=(12, 4.9), layout="constrained")
    maps, chart = figure.subfigures(1, 2, width_ratios=[1.75, 1], wspace=0.04)
    panels = maps.subplots(1, 2, gridspec_kw={"wspace": 0.05})
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "sylvar", "demo", "--out", folder], check=True)
        sv.plot(Path(folder, "prediction.tif"), panels, zones=Path(folder, "inputs", "zones.gpkg"))
        table = pd.read_csv(Path(folder, "estimates.csv"))
    table = table[table.estimator.isin(["model_based", "hybrid_all_shots", "srs"])]
    table.attrs = {"units": "Mg/ha", "level": 0.95}
    sv.plot(table, chart.subplots())
    panels[0].set_title("", loc="left")
    maps.suptitle("A biomass map that carries its error", weight="bold")
    chart.suptitle("Each district's mean", weight="bold")
    figure.savefig(PICTURE, dpi=125, bbox_inches="tight", pad_inches=0.15)
    small = Image.open(PICTURE).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
    small.putpalette([255 if level > 250 else level for level in small.getpalette()])  # keeps white white
    small.save(PICTURE, optimize=True)
