from emulators._gp.fitting import BENT, THOROUGH
from emulators._gp.likelihood import Form

T = {
    "scale_forms": (Form(True, bent=True), Form(False, bent=True, additive=True)),
    "shape_forms": BENT,
    "gate_forms": (Form(True, bent=True), Form(False, bent=True, ridges=1)),
    "taper": 0.25,
    "modes": 6,
    "misses": 2,
    "gain": 3.0,
    "small": 0.004,
    "prune": 0.15,
}
