"""Free-surface flow: BIEF's forms, tracers, finite volumes and shallow water."""

from gpufem.hydro import bief
from gpufem.hydro.masks import Mask, smooth
from gpufem.hydro.shallow_water import ShallowWater
from gpufem.hydro.tracer import Tracer
from gpufem.hydro.volumes import FiniteVolumes, Flux

__all__ = ["FiniteVolumes", "Flux", "Mask", "ShallowWater", "Tracer", "bief", "smooth"]
