"""Writers of CAD files, from the formats' own definitions, and a shape to put in them."""

import numpy as np

HALF = np.sqrt(0.5)
# A quarter of a cylinder of radius 2 about the y axis, 3 long, that radiates away from its axis.
POINTS = np.array([[[x, y, z] for y in (0, 3)] for x, z in ((0, 2), (2, 2), (2, 0))], float)
WEIGHTS = np.array([[1, 1], [HALF, HALF], [1, 1]])
AREA = 3 * np.pi
CENTROID = np.array([4 / np.pi, 1.5, 4 / np.pi])
NORMAL = np.array([HALF, 0, HALF])
SHELL = {"name": "Wandler ä", "control_points": POINTS.tolist(), "weights": WEIGHTS.tolist()}


def nurbs_entity(points=POINTS, ranges=(0, 1, 0, 1), **fields):
    numbers = [0, 0, 0, 1, 1, 1, 0, 0, 1, 1, *WEIGHTS.T.flat, *points.swapaxes(0, 1).flat, *ranges]
    reals = [f"{number:.16E}".replace("E", "D") for number in numbers]
    return {"parameters": [128, 2, 1, 2, 1, 0, 0, 0, 0, 0, *reals], "label": "SHELL", **fields}


def matrix_entity(matrix, shift, **fields):
    return {"parameters": [124, *np.c_[matrix, shift].astype(float).flat], **fields}


def iges(entities, flag=2, unit="MM", scale=1.0):
    """The text of an IGES file. Entity k has the pointer 2k + 1."""
    header = (
        f"1H,,1H;,5Ha,b;c,5Ha.igs,1Hx,1H1,32,38,6,308,15,1Hx,{scale},{flag},{len(unit)}H{unit},1,1.0,,1E-9;"
    )
    sections = {"S": ["A probe"], "G": [header[:72], header[72:]], "D": [], "P": []}
    for index, entity in enumerate(entities):
        rows = [""]
        for field in entity["parameters"]:
            if len(f"{rows[-1]}{field},") > 64:
                rows.append("")
            rows[-1] += f"{field},"
        rows[-1] = rows[-1][:-1] + ";"
        kind, status = entity["parameters"][0], entity.get("status", "00000000")
        first = [kind, len(sections["P"]) + 1, 0, 0, 0, 0, entity.get("transform", 0), 0, status]
        second = [kind, 0, 0, len(rows), 0, "", "", entity.get("label", ""), 0]
        sections["D"] += ["".join(f"{field:>8}" for field in fields) for fields in (first, second)]
        sections["P"] += [f"{row:64}{2 * index + 1:8}" for row in rows]
    sections["T"] = ["".join(f"{letter}{len(rows):7}" for letter, rows in sections.items())]
    return "".join(
        f"{row:72}{letter}{number:7}\n"
        for letter, rows in sections.items()
        for number, row in enumerate(rows, 1)
    )
