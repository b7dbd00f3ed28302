"""What the virtual GPU raises."""


class EmulatorError(AssertionError):
    """A fault that a real GPU would let pass, or answer with garbage.

    It is an AssertionError so that no handler for CuPy's own errors swallows it.
    """


class CompileException(Exception):
    """NVRTC refused the source. Stands in for `cupy.cuda.compiler.CompileException`."""

    def __init__(self, msg, source, name, options, backend="nvrtc"):
        super().__init__(msg, source, name, options, backend)
        self.source, self.name, self.options, self.backend = source, name, options, backend

    def get_message(self):
        return self.args[0]

    __str__ = get_message
