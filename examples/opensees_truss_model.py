"""The deck of opensees_truss.py: two bars of 5 m that meet 3 m above their supports. N and mm."""

import openseespy.opensees as ops


def sag(E: float, area: float, load: float) -> float:
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 2)
    for node, place in enumerate([(-4000.0, 0.0), (4000.0, 0.0), (0.0, 3000.0)], 1):
        ops.node(node, *place)
    ops.uniaxialMaterial("Elastic", 1, E)
    for support in (1, 2):
        ops.fix(support, 1, 1)
        ops.element("Truss", support, support, 3, area, 1)
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    ops.load(3, 0.0, -load)
    ops.system("BandSPD")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.integrator("LoadControl", 1.0)
    ops.algorithm("Linear")
    ops.analysis("Static")
    if ops.analyze(1) != 0:
        raise RuntimeError("OpenSees did not converge.")
    return -ops.nodeDisp(3, 2)
