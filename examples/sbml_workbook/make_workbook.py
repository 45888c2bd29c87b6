"""Write assay.xlsx: simulated measurements, laid out as a laboratory might keep them."""

from pathlib import Path

import numpy as np
from openpyxl import Workbook
from scipy.integrate import odeint

KCAT, KM, INACTIVATION, NOISE = 0.14, 40.0, 0.04, 1.5
MINUTES = [0, 2, 5, 8, 12, 16, 20, 30, 45, 60]


def rates(state, time):
    substrate, _, active = state
    conversion = KCAT * active * substrate / (KM + substrate)
    return [-conversion, conversion, -INACTIVATION * active]


def main():
    random = np.random.default_rng(1)
    exact = odeint(rates, [100, 0, 50], MINUTES, rtol=1e-10)
    book = Workbook()
    book.active.title = "About"
    book.active.append(["Simulated data: see make_workbook.py."])
    sheet = book.create_sheet("Assay")
    sheet.append(["Enzyme assay, two wells"])
    sheet.append([])
    sheet.append(["Well", "Time (min)", "Substrate (µM)", "Product (µM)", "Active (nM)", "Notes"])
    for well in ("A1", "A2"):
        measured = random.normal(exact, NOISE).round(1).tolist()
        for minute, (substrate, *others) in zip(MINUTES[1:], measured[1:], strict=True):
            if (well, minute) == ("A2", 12):
                sheet.append([well, minute, "n/a", *others, "bubble in the well"])
            else:
                sheet.append([well, minute, substrate, *others])
        sheet.append([])
    for letter in "BCDEF":
        sheet.column_dimensions[letter].width = 18
    book.save(Path(__file__).with_name("assay.xlsx"))


if __name__ == "__main__":
    main()
