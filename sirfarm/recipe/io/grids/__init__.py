"""2-D and 3-D arrays of numbers with their voxel size, from image and array files."""

from collections.abc import Callable

from sirfarm.errors import InputError
from sirfarm.recipe.io.array_files import reading
from sirfarm.recipe.io.file_sets import FileType, Member, Summary
from sirfarm.recipe.io.grids import medical, plain
from sirfarm.recipe.io.grids.grid import Grid

__all__ = ["Grid", "grid_files", "read_grid_file"]

_MAX_BYTES = 2 * 2**30 + 2**16
_FORMATS: dict[tuple[str, ...], tuple[Callable[[Member], Grid], str]] = {
    (".npy",): (plain.read_npy, "Save a plain array of numbers with numpy.save."),
    (".nii", ".nii.gz"): (medical.read_nifti, "Save it again as NIfTI, in one file."),
    (".nrrd", ".nhdr"): (medical.read_nrrd, "Save it again as NRRD."),
    (".mha", ".mhd"): (medical.read_metaimage, "Save it again as MetaImage."),
    (".png",): (plain.read_png, "Save it again as a greyscale PNG."),
    (".tif", ".tiff"): (plain.read_tiff, "Save it again as a greyscale TIFF."),
    (".mat",): (plain.read_matlab, "Save it from MATLAB with -v7 or -v7.3."),
}
_SUFFIXES = tuple(suffix for suffixes in _FORMATS for suffix in suffixes)
# Files of a later group are often previews of those of an earlier one, or tables about them.
_PRECEDENCE = (".npy", ".nii", ".nii.gz"), (".nrrd", ".nhdr", ".mha", ".mhd")


def read_grid_file(member: Member) -> Grid:
    """Read a file of any supported format. Its values may be any real numbers, including NaN."""
    for suffixes, (read, cure) in _FORMATS.items():
        if member.path.lower().endswith(suffixes):
            with reading(member.path, cure):
                return read(member)
    raise InputError(f"{member.path} does not end in {', '.join(_SUFFIXES)}. Save the map as one.")


def grid_files(noun: str, check: Callable[[Member], tuple[str, Summary]]) -> FileType[Summary]:
    """The file type that collects such files. `check` gives the digest and the summary of one."""
    return FileType(
        noun, _SUFFIXES, _MAX_BYTES, check, threads=1, data_file=medical.data_file, precedence=_PRECEDENCE
    )
