// Slope limiters, as symmetric means of the jumps behind a node and ahead of it.

#include "hydro/law.cuh"

// As in stepper.py.
enum Limiter { FIRST_ORDER, UNLIMITED, MINMOD, VAN_LEER, VAN_ALBADA, SINE, SUPERBEE, MC };

OUTLINED T sine_mean(T a, T b) { return (a + b) / 2 * sin(real(3.14159265358979324) * a / (a + b)); }

static DEVICE T limited(int limiter, T behind, T ahead) {
  if (limiter == UNLIMITED) return (behind + ahead) / 2;
  const T a = larger(behind, -behind), b = larger(ahead, -ahead);
  T size = smaller(a, b);
  if (limiter == MC) {
    size = smaller(2 * size, (a + b) / 2);
  } else if (limiter == VAN_LEER) {
    size = 2 * a * b / (a + b);
  } else if (limiter == VAN_ALBADA) {
    size = a * b * (a + b) / (a * a + b * b);
  } else if (limiter == SINE) {
    size = sine_mean(a, b);
  } else if (limiter == SUPERBEE) {
    size = smaller(2 * size, larger(a, b));
  }
  return behind * ahead > splat(0) ? (ahead > splat(0) ? size : -size) : splat(0);
}
