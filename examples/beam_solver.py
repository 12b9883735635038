"""A small external program: the tip deflection of a 3 m cantilever under a point load."""

import json

with open("input.json") as file:
    beam = json.load(file)
with open("output.json", "w") as file:
    json.dump({"deflection": beam["load"] * 3.0**3 / (3 * beam["stiffness"])}, file)
