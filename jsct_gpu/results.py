"""`Result` and `Maps`: the model's data, with a way to save it."""

import os
from typing import Any

from .model.beam.maps import MapsData
from .model.result import ResultData


class Result(ResultData):
    """A (z, y, x) volume of attenuation in 1/mm, and how it was made.

    `settings` holds every setting as it was used, those chosen from the data included, as JSON values.
    `status` is "completed" (the passes ran), "converged" (the tolerance was met), "stopped" (by the callback),
    "unconverged" (the passes ran out first, or the volume does not settle) or "diverged". `fit` says how well the
    volume explains the data: a `misfit` of about 1 or less is sound, and a poor one has a `warning`.
    """

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False, **options: Any) -> None:
        """Writes the format that the extension names, whole or not at all. Options are those of that format."""
        from .writers.results import save_result

        save_result(self, path, overwrite=overwrite, **options)

    def show(self, *, browser: bool = True) -> Any:
        """Opens the viewer, which runs until Python ends or its `close` is called. A notebook shows it in place."""
        from .viewer import show

        return show(self, browser=browser)

    def _repr_png_(self) -> bytes:
        from .writers.marks import incompleteness
        from .writers.picture import figure_of_slices, png_of

        return png_of(figure_of_slices({"": self.volume}, self.grid), incompleteness(self))


class Maps(MapsData):
    """Each voxel as a mixture of two `materials`: `light` and `heavy` are (z, y, x) volumes of their densities,
    relative to the solid's. One of the two is negative for matter that lies beyond the other.

    `reliable` is False where too few photons pass to tell the composition. The values there are a guess.

    `energies_kev` are those at which the scans were reconstructed. The other attributes are as a Result's, with a
    `fit` for each scan, and in `settings["scans"]` what was chosen for each.
    """

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False, **options: Any) -> None:
        """As HDF5, which `load_maps` reads back; as a PNG in colour; or one `quantity` in a viewer's format."""
        from .writers.results import save_maps

        save_maps(self, path, overwrite=overwrite, **options)

    def show(self, *, browser: bool = True) -> Any:
        """Opens the viewer, which runs until Python ends or its `close` is called. A notebook shows it in place."""
        from .viewer import show

        return show(self, browser=browser)

    def _repr_png_(self) -> bytes:
        from .writers.maps import figure_of_maps
        from .writers.marks import incompleteness
        from .writers.picture import png_of

        return png_of(figure_of_maps(self), incompleteness(self))
